"""Trains on several processes. A fault on one rank makes every rank skip that step together.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py [--fsdp]
"""

import argparse
import contextlib

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

import checknn


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fsdp", action="store_true", help="shard the model with FSDP2")
    sharded = parser.parse_args().fsdp
    dist.init_process_group("gloo")
    rank = dist.get_rank()

    torch.manual_seed(0)
    layers = nn.Sequential(nn.Linear(32, 64), nn.Tanh(), nn.Linear(64, 1))
    model: nn.Module = layers
    if sharded:
        fully_shard(layers, mesh=init_device_mesh("cpu", (dist.get_world_size(),)))
    else:
        model = DistributedDataParallel(layers)
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
    monitor = checknn.protect(model, optimizer)

    torch.manual_seed(1 + rank)
    for step in range(20):
        inputs = torch.randn(64, 32)
        unlucky = (rank, step) == (1, 10)
        optimizer.zero_grad()
        with (
            checknn.inject(layers[2], "backward", 0, add=1) if unlucky else contextlib.nullcontext()
        ):
            loss = nn.functional.mse_loss(model(inputs), inputs.mean(1, keepdim=True))
            loss.backward()
        try:
            optimizer.step()
        except checknn.ParityError as error:
            where = f"rank {error.report.rank} on {error.report.host}"
            print(f"rank {rank} skips step {step}: {where} had a fault\n", end="")
    print(f"rank {rank} ends with loss {loss.item():.4f}, {monitor.stats}\n", end="")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
