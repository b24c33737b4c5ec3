"""``nn.MultiheadAttention``, checked.

It runs PyTorch's own forward pass, fused or not, and the tap checks that. But a compiled or
exported graph keeps only the checks that are operators in it, and PyTorch hands bare weights to one
function that leaves no place for those. For graphs alone, this makes the same calls with ours among
them.
"""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._C import Code, Monitor
from .._guard import Guard, ScopedLayer


class MultiheadAttention(ScopedLayer, nn.MultiheadAttention):
    """``nn.MultiheadAttention`` with every operator checked. It takes ``code`` and ``monitor``."""

    def __init__(
        self, *args: Any, code: Code | None = None, monitor: Monitor | None = None, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        self._checknn = Guard("MultiheadAttention", code, monitor)
        vars(self.out_proj)["_checknn"] = Guard("MultiheadAttention.out_proj", code, self.monitor)
        for guard in (self._checknn, vars(self.out_proj)["_checknn"]):
            guard.native.claims_weights = guard.native.is_for_products = True

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        options = (key_padding_mask, need_weights, attn_mask, average_attn_weights, is_causal)
        output: tuple[Tensor, Tensor | None] = super().forward(query, key, value, *options)
        return output

    def _forward_in_graph(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        options = (key_padding_mask, need_weights, attn_mask, average_attn_weights, is_causal)
        if isinstance(query, torch.fx.Proxy):  # torch.fx keeps the plain module whole, too.
            tracer: Any = query.tracer
            call = ("call_module", tracer.path_of_module(self), (query, key, value, *options), {})
            whole: tuple[Tensor, Tensor | None] = tracer.create_proxy(*call)
            return whole
        if query.is_nested or key.is_nested or value.is_nested:
            self._checknn.native.skip("attention over nested tensors")
            return nn.MultiheadAttention.forward(self, query, key, value, *options)
        if is_causal and attn_mask is None:
            raise RuntimeError("checknn: is_causal is only a hint. Pass the attn_mask too.")

        batched = F._mha_shape_check(query, key, value, key_padding_mask, attn_mask, self.num_heads)  # type: ignore[attr-defined]
        inputs = self._sequence_first(query, key, value, batched)
        length, batch, width = inputs[0].shape
        causal = is_causal and key_padding_mask is None and not need_weights
        mask = self._merge_masks(None if causal else attn_mask, key_padding_mask, *inputs[:2])
        q, k, v = self._split_heads(*self._project(*inputs))
        dropout = self.dropout if self.training else 0.0

        weights = None
        if need_weights:
            scaled, keys = q * math.sqrt(1 / self.head_dim), k.transpose(1, 2)
            scores = scaled.bmm(keys) if mask is None else mask.baddbmm(scaled, keys)
            weights = F.dropout(scores.softmax(-1), dropout)
            mixed = weights.bmm(v).transpose(0, 1)
            weights = weights.unflatten(0, (batch, self.num_heads))
            weights = weights.mean(1) if average_attn_weights else weights
        else:
            q, k, v = (part.unflatten(0, (batch, self.num_heads)) for part in (q, k, v))
            if mask is not None:
                is_shared = (
                    key_padding_mask is None and attn_mask is not None and attn_mask.dim() == 2
                )
                mask = mask.unflatten(0, (1, 1) if is_shared else (batch, self.num_heads))
            mixed = F.scaled_dot_product_attention(q, k, v, mask, dropout, causal)
            mixed = mixed.permute(2, 0, 1, 3)

        out = self.out_proj
        rows = mixed.reshape(length * batch, width)
        guard: Guard = getattr(out, "_checknn", self._checknn)
        output = _linear(guard, rows, out.weight, out.bias).unflatten(0, (length, batch))
        if not batched:
            return output.squeeze(1), None if weights is None else weights.squeeze(0)
        return output.transpose(0, 1) if self.batch_first else output, weights

    def _sequence_first(
        self, query: Tensor, key: Tensor, value: Tensor, batched: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        if not batched:
            return query.unsqueeze(1), key.unsqueeze(1), value.unsqueeze(1)
        if not self.batch_first:
            return query, key, value
        # Inputs that are one tensor must stay so: they share a projection.
        q = query.transpose(0, 1)
        k = q if key is value and key is query else key.transpose(0, 1)
        return q, k, k if key is value else value.transpose(0, 1)

    def _project(self, query: Tensor, key: Tensor, value: Tensor) -> list[Tensor]:
        names = ["in_proj_weight"] * 3
        inputs, shares = [query, key, value], [1, 1, 1]
        if not self._qkv_same_embed_dim:
            names = ["q_proj_weight", "k_proj_weight", "v_proj_weight"]
        elif key is value:
            inputs, shares = ([query], [3]) if query is key else ([query, key], [1, 2])

        def parts_of(tensor: Tensor) -> list[Tensor]:
            sizes = [share * self.embed_dim for share in shares]
            return [tensor] if len(sizes) == 1 else list(tensor.split_with_sizes(sizes))

        packed = self._qkv_same_embed_dim
        weights = parts_of(self.in_proj_weight) if packed else [getattr(self, n) for n in names]
        biases = None if self.in_proj_bias is None else parts_of(self.in_proj_bias)
        projections: list[Tensor] = []
        for i, share in enumerate(shares):
            bias = None if biases is None else biases[i]
            output = _linear(self._checknn, inputs[i], weights[i], bias, names[i], "in_proj_bias")
            pieces = output.unflatten(-1, (share, self.embed_dim)).movedim(-2, 0).contiguous()
            projections += [output] if share == 1 else pieces.unbind()
        return projections

    def _split_heads(self, q: Tensor, k: Tensor, v: Tensor) -> list[Tensor]:
        """Gives (batch · heads) × length × head size, with any extra keys and values."""
        batch = q.size(1)
        if self.bias_k is not None and self.bias_v is not None:
            k = torch.cat([k, self.bias_k.repeat(1, batch, 1)])
            v = torch.cat([v, self.bias_v.repeat(1, batch, 1)])
        heads = [
            part.view(part.size(0), batch * self.num_heads, self.head_dim).transpose(0, 1)
            for part in (q, k, v)
        ]
        if self.add_zero_attn:
            heads[1:] = [F.pad(part, (0, 0, 0, 1)) for part in heads[1:]]
        return heads

    def _merge_masks(
        self, attention: Tensor | None, padding: Tensor | None, query: Tensor, key: Tensor
    ) -> Tensor | None:
        """Gives one mask to add to the scores, of three dimensions."""
        (length, batch, _), keys = query.shape, key.size(0)
        mask = None
        if attention is not None:
            heads = () if attention.dim() == 2 else (batch * self.num_heads,)
            mask = _additive("attn_mask", attention, (*heads, length, keys), query.dtype)
            mask = mask if heads else mask.unsqueeze(0)
        if padding is not None:
            padding = padding.unsqueeze(0) if padding.dim() == 1 else padding
            padding = _additive("key_padding_mask", padding, (batch, keys), query.dtype)
            padding = padding.repeat_interleave(self.num_heads, dim=0).unsqueeze(1)
            mask = padding if mask is None else mask + padding
        extra_keys = (self.bias_k is not None) + self.add_zero_attn
        return F.pad(mask, (0, extra_keys)) if mask is not None and extra_keys else mask


def _linear(
    guard: Guard, input: Tensor, weight: Tensor, bias: Tensor | None, *names: str
) -> Tensor:
    output = guard.run("linear", (), input, weight, bias, *names)
    return F.linear(input, weight, bias) if output is None else output


def _additive(name: str, mask: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    if mask.shape != shape:
        raise RuntimeError(f"checknn: {name} must have shape {shape}, not {tuple(mask.shape)}")
    if mask.dtype == torch.bool:
        return torch.zeros_like(mask, dtype=dtype).masked_fill_(mask, -math.inf)
    if not mask.is_floating_point():
        raise TypeError(f"checknn: {name} must be boolean or floating-point, not {mask.dtype}")
    return mask
