"""The experiments of Stephenson, Udell and Broderick (2020). docs/paper.md reports them."""
