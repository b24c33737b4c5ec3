#pragma once

// PyTorch's header of this name includes a JSON library that the wheel does not ship. We need it
// only because TensorWrapper.h includes it, and that needs no more than this.
namespace at::functorch {
struct Interpreter;
}
