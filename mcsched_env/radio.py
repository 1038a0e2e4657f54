"""Links from Sionna's channel models become scenario files. `mcsched generate` calls this.

`generate` needs the extra `radio`, and loads Sionna and torch only when it is called.
"""

from mcsched_env._radio.generate import generate
from mcsched_env._radio.response import from_frequency_response

__all__ = ["from_frequency_response", "generate"]
