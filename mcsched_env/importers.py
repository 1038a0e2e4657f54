"""Turn measurements into scenario files. `mcsched import` calls these."""

from mcsched_env._data.cqi_logs import import_cqi
from mcsched_env._data.delivery_ratios import import_ratios
from mcsched_env._data.imported import Imported
from mcsched_env._data.packet_log import import_packets

__all__ = ["Imported", "import_cqi", "import_packets", "import_ratios"]
