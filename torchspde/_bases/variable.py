# BRIDGE: use Domain.resolution_faults
from .sturm_liouville import SturmLiouville

Variable = SturmLiouville
