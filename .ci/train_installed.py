"""Train with the installed package, as someone who installed none of its extras."""

# ruff: noqa: E402 (the extras are hidden before anything can import them)

import sys

sys.modules.update(dict.fromkeys(["matplotlib", "sklearn", "dp_accounting", "prv_accountant"]))

import opacus
import torch
from torch.utils.data import DataLoader, TensorDataset

import opacus_pld

assert opacus_pld.__file__.startswith(sys.prefix), opacus_pld.__file__

model = torch.nn.Linear(4, 2)
engine = opacus.PrivacyEngine(accountant="pld_dots")
model, optimizer, loader = engine.make_private_with_epsilon(
    module=model,
    optimizer=torch.optim.SGD(model.parameters(), lr=0.1),
    data_loader=DataLoader(TensorDataset(torch.randn(400, 4), torch.arange(400) % 2), 50),
    target_epsilon=2.0,
    target_delta=1e-5,
    epochs=1,
    max_grad_norm=1.0,
)
for features, labels in loader:
    optimizer.zero_grad()
    torch.nn.functional.cross_entropy(model(features), labels).backward()
    optimizer.step()

lower, upper = engine.accountant.get_epsilon_bounds(1e-5)
assert 1.98 < lower <= upper <= 2.0, (lower, upper)
