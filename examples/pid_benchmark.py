"""Compare the whirling pendulum left alone and under a PID, over five steps."""

import gymnasium as gym

import safegym

pid = safegym.PID(kp=4.0, ki=0.5, dt=0.1, limits=(-1, 1))  # one loop for each coordinate, toward 0
for policy in (None, pid):
    env = safegym.PACSafetyWrapper(gym.make("safegym/WhirlingPendulum-v0"), policy)
    print(env.certify(horizon=5, seed=0), end="\n\n")

observation, info = env.reset(seed=0, options={"state": [0.9, 0.8]})
pid.reset()
for _ in range(5):
    print(observation, info["pac_safety"]["bound"])
    observation, *_, info = env.step(pid(observation))
