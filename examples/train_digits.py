"""Train a small network on handwritten digits with DP-SGD, and print epsilon after each epoch.

Needs scikit-learn, which ships the data: pip install ".[examples]"
"""

import argparse
import math
import warnings

import torch
from opacus import PrivacyEngine
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import opacus_pld  # noqa: F401 (registers "pld_dots")


def digits():
    images, labels = load_digits(return_X_y=True)
    # Fixed constants: a mean or deviation measured on the data would be a release of its own.
    images = images / 8 - 0.6
    parts = train_test_split(images.astype("float32"), labels, test_size=0.2, random_state=0)
    train_images, test_images, train_labels, test_labels = map(torch.as_tensor, parts)
    return TensorDataset(train_images, train_labels), test_images, test_labels


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--epsilon", type=float, default=4.0, help="the budget (default 4)")
    parser.add_argument("--delta", type=float, default=1e-5, help="default 1e-5")
    parser.add_argument("--epochs", type=int, default=15, help="default 15")
    args = parser.parse_args()
    if args.epochs < 1 or not 0 < args.delta < 1:
        # Epsilon would not depend on the noise, and the noise search could not end.
        parser.error("pass at least 1 epoch, and a delta between 0 and 1")

    # For a demonstration only. Whoever knows the seed can subtract the noise.
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", "Secure RNG turned off")
    warnings.filterwarnings("ignore", "Full backward hook is firing")

    train, test_images, test_labels = digits()
    model = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 10))
    engine = PrivacyEngine(accountant="pld_dots")
    model, optimizer, loader = engine.make_private_with_epsilon(
        module=model,
        optimizer=torch.optim.SGD(model.parameters(), lr=1.0),
        data_loader=DataLoader(train, batch_size=180),
        target_epsilon=args.epsilon,
        target_delta=args.delta,
        epochs=args.epochs,
        max_grad_norm=1.0,
    )
    print(
        f"{len(train)} examples, noise multiplier {optimizer.noise_multiplier:.3f}, "
        f"delta {args.delta:g}"
    )

    for epoch in range(1, args.epochs + 1):
        for images, labels in loader:
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images), labels).backward()
            optimizer.step()

        with torch.no_grad():
            accuracy = (model(test_images).argmax(1) == test_labels).float().mean()
        lower, upper = engine.accountant.get_epsilon_bounds(args.delta)
        # Rounded outwards, so that the printed bounds are true too.
        print(
            f"epoch {epoch:2}  test accuracy {accuracy:5.1%}  "
            f"epsilon {math.ceil(upper * 1e4) / 1e4:.4f}  "
            f"(lower bound {math.floor(lower * 1e4) / 1e4:.4f})"
        )


if __name__ == "__main__":
    main()
