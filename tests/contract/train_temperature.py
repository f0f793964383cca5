"""Prints learned temperatures. Under torchrun the ranks share the batch."""

import os

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from tests.contract.layers import BINNED, batch

images, distributed = batch(4), "RANK" in os.environ
if distributed:
    dist.init_process_group("gloo")
    images = images.chunk(dist.get_world_size())[dist.get_rank()]
for name in ("LIOPDescriptor", "LBPHistogram-u2", "OrderPatternHistogram"):
    layer, target = BINNED[name](binning="soft", learn_temperature=True), BINNED[name](binning="hard")(images)
    model = DistributedDataParallel(layer) if distributed else layer
    optimizer = torch.optim.SGD(model.parameters(), lr=0.5)
    for _ in range(10):
        optimizer.zero_grad()
        (model(images) - target).abs().sum(1).mean().backward()
        optimizer.step()
    if not distributed or dist.get_rank() == 0:
        print("temperature", layer.temperature.item(), flush=True)
if distributed:
    dist.barrier()
    os._exit(0)  # Gloo's threads sometimes abort the interpreter's shutdown.
