"""Turn measurements into scenario files. `mcsched import` calls these."""

from mcsched_env._importing.delivery_ratios import import_ratios
from mcsched_env._importing.imported import Imported
from mcsched_env._importing.links import import_cqi, import_links
from mcsched_env._importing.packet_log import import_packets

__all__ = ["Imported", "import_cqi", "import_links", "import_packets", "import_ratios"]
