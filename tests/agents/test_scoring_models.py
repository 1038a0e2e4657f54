"""`from_sb3` plays a model exactly as its own environment does, or says that it cannot know."""

import io
import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import (
    FlattenObservation,
    FrameStackObservation,
    NormalizeObservation,
    RescaleAction,
    TransformObservation,
)

import mcsched_agents
from helpers import rollout, same
from mcsched_baselines import make_policy
from mcsched_env import MultiChannelVectorEnv, OneServerPerStep, Policy, evaluate, make_scenario

torch = pytest.importorskip("torch")
from sb3_contrib import MaskablePPO, RecurrentPPO  # noqa: E402
from stable_baselines3 import PPO  # noqa: E402
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecMonitor, VecNormalize  # noqa: E402

from mcsched_agents.sb3 import MultiChannelVecEnv, SharedQueuePolicy, from_sb3, save_agent  # noqa: E402

SMALL = make_scenario("near-far", 4)
SLOTS = 200


def native(observation="flat", action="priority", **options):
    return MultiChannelVecEnv(1, scenario=SMALL, observation=observation, action=action, **options)


def single(*wrappers, observation="flat", action="priority", **options):
    env = gym.make(
        "MultiChannel-v0", scenario=SMALL, observation=observation, action=action, **options
    )
    for wrap in wrappers:
        env = wrap(env)
    return DummyVecEnv([lambda: env])


def trained(envs, algorithm=PPO, network=None, **options):
    """With large weights, so that any change in its input shows in its actions."""
    is_dict = isinstance(envs.observation_space, gym.spaces.Dict)
    network = network or ("MultiInputPolicy" if is_dict else "MlpPolicy")
    model = algorithm(
        network, envs, n_steps=32, batch_size=32, n_epochs=1, seed=0, **options
    ).learn(32)
    last = (
        model.policy.mlp_extractor.actor[-1]
        if network is SharedQueuePolicy
        else model.policy.action_net
    )
    torch.nn.init.normal_(last.weight, std=0.3)
    return model


def true_total(model):
    envs, hidden, total = model.get_env(), None, 0
    if model.get_vec_normalize_env():
        model.get_vec_normalize_env().training = False
    if envs.has_attr("obs_rms"):
        envs.env_method("set_wrapper_attr", "update_running_mean", False)
    envs.seed(3)
    seen, steps = envs.reset(), 4 if isinstance(envs.action_space, gym.spaces.Discrete) else 1
    for step in range(1, (SLOTS - 1) * steps + 1):
        masks = (
            {"action_masks": np.array(envs.env_method("action_masks"))}
            if isinstance(model, MaskablePPO)
            else {}
        )
        action, hidden = model.predict(seen, state=hidden, deterministic=True, **masks)
        seen, _, _, (info,) = envs.step(action)
        total += info["max_delay"] * (step % steps == 0)
    return total


def total(policy, model=SMALL):
    return sum(evaluate(policy, model, SLOTS, 3, warmup=0).batches["max_delay"])


def reloaded(model):
    file = io.BytesIO()
    model.save(file)
    return type(model).load(file)


def stacked(frames, **options):
    return lambda env: FrameStackObservation(env, frames, **options)


# name -> (the model, whether it can still tell all once it is loaded)
MODELS = {
    "scale": (lambda: trained(VecMonitor(native(priority_scale=32))), True),
    "rewards normalised": (lambda: trained(VecNormalize(native(), norm_obs=False)), True),
    "normalised": (lambda: trained(VecNormalize(native())), False),
    "normalised dict": (lambda: trained(VecNormalize(native("hol-float"))), False),
    "normalised table": (
        lambda: trained(VecNormalize(native("per-user")), network=SharedQueuePolicy),
        False,
    ),
    "stacked": (lambda: trained(VecFrameStack(native(), 3)), True),
    "stacked dict": (lambda: trained(VecFrameStack(native("hol"), 2, "first")), True),
    "stacked table": (
        lambda: trained(VecFrameStack(native("per-user"), 2), network=SharedQueuePolicy),
        True,
    ),
    "normalised, stacked": (lambda: trained(VecFrameStack(VecNormalize(native()), 2)), False),
    "stacked, normalised": (lambda: trained(VecNormalize(VecFrameStack(native(), 2))), False),
    "flattened": (lambda: trained(single(FlattenObservation, observation="full")), True),
    "stacked, flattened": (
        lambda: trained(single(stacked(3), FlattenObservation, observation="hol")),
        None,
    ),
    "zero padding": (lambda: trained(single(stacked(4, padding_type="zero"))), None),
    "standardised": (lambda: trained(single(NormalizeObservation)), None),
    "rescaled": (
        lambda: trained(
            single(lambda e: RescaleAction(e, np.float32(0), np.float32(1)), priority_scale=9)
        ),
        None,
    ),
    "per server": (
        lambda: trained(
            single(FlattenObservation, OneServerPerStep, observation="hol", action="allocation")
        ),
        True,
    ),
    "idling allowed": (
        lambda: trained(native(action="allocation", allow_idle=True), MaskablePPO),
        True,
    ),
    "recurrent": (
        lambda: trained(
            native(), RecurrentPPO, "MlpLstmPolicy", policy_kwargs={"lstm_hidden_size": 8}
        ),
        True,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_scored_as_its_environment_plays_it(name):
    make, tells_all = MODELS[name]
    model = make()
    loaded, expected = reloaded(model), true_total(model)
    assert total(from_sb3(model, SMALL)) == expected
    if tells_all:
        assert total(from_sb3(loaded, SMALL)) == expected
    elif tells_all is False:
        with pytest.warns(UserWarning, match="pass its vec_normalize"):
            assert total(from_sb3(loaded, SMALL)) != expected
        assert (
            total(from_sb3(loaded, SMALL, vec_normalize=model.get_vec_normalize_env())) == expected
        )


def test_a_scale_that_is_unknown_or_contradicted():
    model = trained(native(priority_scale=32))
    loaded, expected = reloaded(model), true_total(model)
    with pytest.warns(UserWarning, match="trained with priority_scale=32.0, but is used with 4"):
        assert total(from_sb3(model, SMALL, priority_scale=4)) != expected
    del loaded.action_space.mcsched  # as in a model from an earlier release
    with pytest.warns(UserWarning, match="pass priority_scale="):
        from_sb3(loaded, SMALL)
    assert total(from_sb3(loaded, SMALL, priority_scale=32)) == expected


def test_a_loaded_model_whose_actions_were_rescaled():
    model = MODELS["rescaled"][0]()
    assert total(from_sb3(reloaded(model), SMALL, priority_scale=9)) == true_total(model)


def test_a_loaded_model_whose_layout_is_ambiguous():
    with pytest.raises(ValueError, match="give it its environment"):
        from_sb3(reloaded(MODELS["stacked, flattened"][0]()), SMALL)


def test_an_unknown_wrapper_is_named():
    model = trained(single(lambda env: TransformObservation(env, lambda x: x / 2, None)))
    with pytest.warns(UserWarning, match="wrapped in TransformObservation"):
        from_sb3(model, SMALL)


def test_normalising_whole_numbers_is_warned_of():
    with pytest.warns(UserWarning, match="full-float"):
        VecNormalize(native("full")).reset()
    model = trained(VecNormalize(single(observation="hol")))
    with pytest.warns(UserWarning, match="cut to whole numbers"):
        from_sb3(model, SMALL)


def test_predict_follows_a_model_as_it_trains():
    class Mine(Policy):
        def __init__(self, model):
            self.model, self.network = model, model.policy

        def __call__(self, observation):
            return np.add(
                *(m.predict(observation, deterministic=True)[0] for m in (self.model, self.network))
            )

    model, batch = (
        trained(native("hol", "allocation")),
        MultiChannelVectorEnv(3, SMALL).reset(seed=0)[0],
    )
    hol = {key: batch[key] for key in model.observation_space}
    for _ in range(2):
        ours, mine = from_sb3(model, SMALL), Mine(model)
        before = ours.predict(batch)[0], mine.predict(hol)[0]
        torch.nn.init.normal_(model.policy.action_net.weight)
        now = model.predict(hol, deterministic=True)[0]
        assert not same(before[0], now)
        assert same(ours.predict(batch)[0], now)
        assert same(mine.predict(hol)[0], 2 * now)


@pytest.mark.parametrize("widths", [(), (5,), (7, 3, 6)])
def test_a_shared_network_runs_at_any_size_and_compiled(widths, tmp_path):
    model = trained(
        native("per-user", priority_scale=6),
        network=SharedQueuePolicy,
        policy_kwargs={"widths": widths},
    )
    folder = save_agent(reloaded(model), tmp_path)
    for other in (SMALL, make_scenario("deadlines", 13), make_scenario("multi-rate", 5)):
        compiled, with_torch = mcsched_agents.load(folder, other), from_sb3(model, other)
        steps = list(rollout(other, compiled, 100))
        # The kernel sums in float64, so a priority may round the other way.
        assert sum(same(action, with_torch(seen)) for seen, action, _ in steps) >= 98
        assert not all(same(action, make_policy("dwm", other)(seen)) for seen, action, _ in steps)
    with pytest.raises(ValueError, match="already exists"):
        save_agent(model, folder)
    assert json.loads((folder / "agent.json").read_text())["format"] == 2


def test_only_a_plain_shared_network_becomes_an_agent(tmp_path):
    for name in ("scale", "normalised table", "stacked table"):
        with pytest.raises(ValueError, match=r"only a SharedQueuePolicy|as it is"):
            save_agent(MODELS[name][0](), tmp_path)
    with pytest.raises(ValueError, match='observation="per-user"'):
        PPO(SharedQueuePolicy, native())


@pytest.mark.parametrize("scale", [8, 16])
def test_starting_from_a_shipped_agent(scale):
    model = PPO(SharedQueuePolicy, native("per-user", priority_scale=scale))
    model.policy.start_from("learned-ppo")
    shipped = mcsched_agents.load("learned-ppo", "near-far")
    ours = from_sb3(model, "near-far")
    assert (
        sum(same(action, ours(seen)) for seen, action, _ in rollout("near-far", shipped, 200))
        >= 190
    )
    with pytest.raises(ValueError, match="learned-ppo"):
        model.policy.start_from("learned")


def test_options_reach_the_copies():
    envs = MultiChannelVecEnv(2, scenario=["near-far", "bursty"], observation="per-user")
    envs.set_options([{"load": 0.5}, {"scenario": "deadlines"}])
    envs.reset()
    assert envs.get_attr("scenario") == [
        make_scenario("near-far", load=0.5),
        make_scenario("deadlines"),
    ]
    assert envs.env_method("full_observation")[1]["connectivity"].shape == (10, 10)


@pytest.mark.parametrize(
    ("trained_on", "scored_on"), [("near-far", "stale"), ("stale", "near-far")]
)
def test_a_model_of_one_size_runs_with_and_without_late_reports(trained_on, scored_on):
    """Only late reports add `served` to the observation."""
    envs = MultiChannelVecEnv(2, scenario=trained_on, observation="hol-float", action="priority")
    model = PPO("MultiInputPolicy", envs, seed=0)
    if trained_on == "stale":
        with pytest.raises(ValueError, match="late reports"):
            from_sb3(model, scored_on)
    else:
        assert evaluate(from_sb3(model, scored_on), scored_on, 300).throughput.value > 3
