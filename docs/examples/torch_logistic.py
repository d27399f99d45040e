"""Clustered standard errors for a logistic regression written with torch.nn, on synthetic data."""

import torch

import robustcov as rc

torch.manual_seed(0)
n = 4000
school = torch.randint(80, (n,))
X = torch.stack([torch.randn(n), torch.randn(80)[school]], dim=1).double()
y = torch.bernoulli(torch.sigmoid(X[:, 0] - X[:, 1] / 2 + torch.randn(80)[school]))

model = torch.nn.Linear(2, 1, dtype=torch.float64)
criterion = torch.nn.BCEWithLogitsLoss(reduction="none")
optimizer = torch.optim.LBFGS(model.parameters(), max_iter=100, line_search_fn="strong_wolfe")


def closure():
    optimizer.zero_grad()
    total = criterion(model(X)[:, 0], y).sum()
    total.backward()
    return total


optimizer.step(closure)


def loss(params):
    """Each row's loss, as a function of one flat vector of parameters."""
    logits = torch.func.functional_call(model, {"weight": params[None, :2], "bias": params[2:]}, X)
    return criterion(logits[:, 0], y)


params = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
parts = rc.models.from_loss(loss, params)
vcov = rc.sandwich(parts.bread, rc.meat_cluster(parts.estfun, school), n)
print(rc.coef_test(params, vcov, df=79).summary(["pupil", "school", "bias"]))
