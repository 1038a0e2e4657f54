"""The part of a state that a user's kernel gets: few fields, and all but `memory` read-only."""

from mcsched_env._model.state import State
from mcsched_env._native.facade import Facade, read_only

VIEW = Facade("view", State)
as_state = VIEW.unwrap

VIEW.expose("users", lambda view: as_state(view).users)
VIEW.expose("servers", lambda view: as_state(view).servers)
VIEW.expose(
    "queue_length", lambda view: read_only(as_state(view).queue_length, as_state(view).users)
)
VIEW.expose("params", lambda view: read_only(as_state(view).params, len(as_state(view).params)))
VIEW.expose("memory", lambda view: as_state(view).memory)
VIEW.expose(
    "served",
    lambda view: read_only(
        as_state(view).served, as_state(view).users * as_state(view).reports_late
    ),
)
