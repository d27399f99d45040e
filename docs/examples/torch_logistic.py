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
    """Each row's loss."""
    return criterion(torch.func.functional_call(model, params, X)[:, 0], y)


params = dict(model.named_parameters())
parts = rc.models.from_loss(loss, params)
result = rc.infer(rc.models.Model(coef=params, estfun=parts.estfun, bread=parts.bread), "cluster", groups=school)
print(result)
