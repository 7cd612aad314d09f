"""Jobs that are stopped part of the way."""

import pytest

from dacv._engine.progress import Progress


def interrupted(function, at_pass, **options):
    def stop(_, phase, number):
        if number == at_pass:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Progress, "start_pass", stop)
        with pytest.raises(KeyboardInterrupt):
            function(**options)
