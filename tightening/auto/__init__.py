from tightening.model.system import System
from tightening.options import Options
from tightening.tube.tube import Tube


def automatic_tube(system: System, options: Options) -> Tube:
    raise NotImplementedError
