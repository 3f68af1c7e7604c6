"""Recover a simulated network with a plain PyTorch training loop, then predict a double knockout that it never saw."""

import torch

import rids_torch as rt

STEPS = 600

study = rt.simulate(genes=20, perturbations=20, degree=2, noise=0.001, signed=True)  # its true b is 0.5
x = torch.tensor(study.expression[list(study.genes)].to_numpy(), dtype=torch.float32)  # [samples, genes]; control first
knocked_out = torch.tensor([[label == gene for gene in study.genes] for label in study.expression["perturbation"]])

network = rt.Network(len(study.genes), rt.Hill(), b="shared", initial_b=[1.0], basal_rate=False)
criterion = rt.RobustLoss(rho=0.05, centre=True)  # centring stands in for the basal rates
optimizer = rt.ProximalAdam(network.parameter_groups(criterion.rho, criterion.gamma), lr=0.1)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)

for _ in range(STEPS):
    optimizer.zero_grad()
    loss = criterion(network(x), x, network.weight, knocked_out)  # at rest, production equals level
    loss.residual.sum().backward()  # the optimiser applies the penalties itself
    optimizer.step()
    scheduler.step()

weight_error = (network.weight - torch.tensor(study.system.A.toarray())).abs().max()
print(f"loss {loss.total.sum():.3f}, b {network.b[0, 0]:.2f}, largest error of a weight {weight_error:.3f}")

clamp = torch.tensor([0.0 if gene in ("G1", "G2") else torch.nan for gene in study.genes])  # NaN leaves a gene free
rest = rt.steady_state(network, x[0], clamp, offset=x[0] - network(x[0]))  # basal rates that put the control at rest
actual = torch.tensor(study.system.steady_states([(0, 1)]))
error, change = ((state - actual)[:, 2:].abs().max() for state in (rest.x, x[0]))
print(f"G1+G2: the other genes move by up to {change:.3f}, and are predicted to within {error:.3f}")
