"""Choose a penalty: measure a curve roughly, then spend effort only on its contenders."""
