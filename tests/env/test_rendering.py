import re

import gymnasium as gym
import numpy as np
import pytest

from helpers import scenario, trace
from mcsched_env import MultiChannelEnv

MODEL = scenario(2, 3, trace([[2, 0], [1, 0]]), trace([[[1, 0, 1], [1, 1, 0]]]))


def after(action, mode):
    env = MultiChannelEnv(MODEL, render_mode=mode)
    env.reset()
    env.step([2, 2, 2])
    env.step(action)
    return env.render()


def test_text_shows_the_slot_with_its_allocation():
    lines = re.sub(r"\x1b\[[\d;]*m", "", after([0, 1, 2], "ansi")).splitlines()
    assert lines[0].split() == [
        "slot",
        "1",
        "W",
        "=",
        "1",
        "queued",
        "3",
        "served",
        "1",
        "wasted",
        "1",
    ]
    assert [line.split() for line in lines[2:]] == [
        ["0", "#.o", "|", "1", "1", "0"],
        ["1", "ox.", "|"],
    ]


def test_the_picture_shows_service_and_waste():
    def pixels(action, colour):
        return (after(action, "rgb_array") == colour).all(axis=-1).sum()

    blue, red = (0x0A, 0x62, 0xB8), (0xE0, 0x10, 0x10)
    assert pixels([0, 2, 0], blue) > pixels([0, 2, 2], blue) > pixels([2, 2, 2], blue)
    assert pixels([0, 1, 2], red) > pixels([0, 2, 2], red)


@pytest.mark.parametrize(("name", "n"), [("bursty", 1), ("multi-rate", 50), ("bursty", 300)])
def test_frames_keep_their_size(name, n):
    env = MultiChannelEnv(name, n, render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    env.step(env.action_space.sample())
    assert (first.shape, first.dtype) == (env.render().shape, np.uint8)


def test_record_video(tmp_path):
    pytest.importorskip("moviepy")
    env = gym.wrappers.RecordVideo(
        gym.make("MultiChannel-v0", render_mode="rgb_array", max_episode_steps=4),
        str(tmp_path / "v"),
    )
    env.reset(seed=0)
    for _ in range(4):
        env.step(env.action_space.sample())
    env.close()
    assert next((tmp_path / "v").glob("*.mp4")).stat().st_size > 1000


def test_human_mode_opens_a_window():
    pytest.importorskip("pygame")
    with pytest.warns(UserWarning, match="HumanRendering"):
        env = gym.make("MultiChannel-v0", render_mode="human")
    env.reset(seed=0)
    assert env.window is not None
    env.close()
