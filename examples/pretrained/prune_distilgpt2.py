"""Halve each MLP of distilgpt2 with no fine-tuning, and compare four ways to do it.

It needs `pip install torch transformers`, and downloads the model. The text is the language
reference that comes with Python, or the UTF-8 file that you name on the command line.
"""

import copy
import sys
from pathlib import Path
from pydoc_data.topics import topics

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import gpucur

NAME, LENGTH, CALIBRATION, TEST = "distilbert/distilgpt2", 256, 32, 8


def gram_matrices(model, tokens):
    """For each MLP, `H.T @ H` of its neurons' outputs H, summed over the batches."""
    sums = {}

    def add(layer, inputs):
        H = inputs[0].flatten(0, 1)
        sums[layer] = sums.get(layer, 0) + H.T @ H

    hooks = [block.mlp.c_proj.register_forward_pre_hook(add) for block in model.transformer.h]
    for batch in tokens.split(8):
        model.transformer(batch)
    for hook in hooks:
        hook.remove()
    return list(sums.values())


def keep(mlp, neurons, outgoing):
    mlp.c_fc.weight.data, mlp.c_fc.bias.data = mlp.c_fc.weight[:, neurons], mlp.c_fc.bias[neurons]
    mlp.c_fc.nf, mlp.c_proj.weight.data = len(neurons), outgoing


def with_gpucur(mlp, G, W):
    f = gpucur.nystrom(G, len(G) // 2, weight=W)
    keep(mlp, f.indices, f.coefficients @ W)


def by_magnitude(mlp, G, W):
    neurons = (mlp.c_fc.weight.norm(dim=0) * W.norm(dim=1)).topk(len(G) // 2).indices
    keep(mlp, neurons, W[neurons])


def by_activation(mlp, G, W):
    neurons = (G.diagonal().sqrt() * W.norm(dim=1)).topk(len(G) // 2).indices
    rows = G[neurons].double()
    keep(mlp, neurons, torch.linalg.solve(rows[:, neurons], rows @ W.double()).float())


def by_svd(mlp, G, W):
    """Both matrices get the rank that halves their size, in the directions of their own outputs."""
    rank, first = W.numel() // (2 * sum(W.shape)), mlp.c_fc.weight
    for layer, outputs in ((mlp.c_proj, W.T @ G @ W), (mlp.c_fc, first.T @ mlp.inputs @ first)):
        V = torch.linalg.eigh(outputs)[1][:, -rank:]
        layer.weight.data = layer.weight @ V @ V.T


def note_inputs(mlp, inputs):
    Z = inputs[0].flatten(0, 1)
    mlp.inputs = getattr(mlp, "inputs", 0) + Z.T @ Z


def perplexity(model, tokens):
    return float(torch.stack([model(t, labels=t).loss for t in tokens.split(1)]).mean().exp())


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    text = Path(sys.argv[1]).read_text("utf-8") if sys.argv[1:] else " ".join(topics.values())
    ids = torch.tensor(AutoTokenizer.from_pretrained(NAME).encode(" ".join(text.split())))
    chunks = ids[: len(ids) // LENGTH * LENGTH].reshape(-1, LENGTH)
    first, second = (
        half[torch.randperm(len(half), generator=torch.manual_seed(0))] for half in chunks.chunk(2)
    )
    model = AutoModelForCausalLM.from_pretrained(NAME).eval()
    hooks = [block.mlp.register_forward_pre_hook(note_inputs) for block in model.transformer.h]
    grams = gram_matrices(model, first[:CALIBRATION])
    for hook in hooks:
        hook.remove()
    print(f"perplexity {perplexity(model, second[:TEST]):7.1f}  unpruned")
    for prune in (with_gpucur, by_activation, by_svd, by_magnitude):
        pruned = copy.deepcopy(model)
        for block, G in zip(pruned.transformer.h, grams, strict=True):
            prune(block.mlp, G, block.mlp.c_proj.weight.data)
        print(f"perplexity {perplexity(pruned, second[:TEST]):7.1f}  {prune.__name__}")
