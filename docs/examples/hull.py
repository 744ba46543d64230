"""One measurement allows a hyperbola. BranchHull takes the convex hull of one branch."""

import torch
from matplotlib.figure import Figure

import torchbh

y, w = torch.tensor(2.0), torch.linspace(0.4, 5, 200)
outside = torch.tensor([[0.3, -1.0, 2.2], [0.5, 2.0, -1.2]])  # three points (w, x)
x_near, w_near = torchbh.project(outside[1], outside[0], y)
print(f"after the projection, w x = {(w_near * x_near).mean():.3f}")

figure = Figure(figsize=(8, 3.9), layout="constrained")
both, hull = figure.subplots(1, 2, sharey=True)
both.plot(w, y / w, "C0", -w, -y / w, "C0", linewidth=2)
both.set(title="w x = 2 allows two branches", ylabel="x")
hull.plot(-w, -y / w, ":", color="silver")
hull.plot(w, y / w, "C0", linewidth=2)
hull.fill_between(w, y / w, 5, alpha=0.2)
hull.text(3, 3, "w x ≥ 2\nw > 0", ha="center", va="center")
hull.plot(*outside, "C1.")
for start, end in zip(outside.T, torch.stack([w_near, x_near]).T, strict=True):
    hull.annotate("", end.tolist(), start.tolist(), arrowprops={"arrowstyle": "->", "color": "C1"})
hull.set(title="The sign t = +1 picks one; its hull is convex")
for axes in (both, hull):
    axes.axhline(color="grey", linewidth=0.5)
    axes.axvline(color="grey", linewidth=0.5)
    axes.set(xlabel="w", xlim=(-5, 5), ylim=(-5, 5), aspect="equal")
figure.savefig("hull.png")
