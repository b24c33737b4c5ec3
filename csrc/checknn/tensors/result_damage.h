#pragma once

// What is done when a result is not as its writer left it.

#include "checknn/tensors/memory.h"
#include "checknn/tensors/table.h"

namespace checknn::detail {

// The operator, or the step, that is reading a result.
struct Reader {
  Guard* guard;  // Null outside of any scope. Then the writer's guard answers for the result.
  std::string_view op;
  Stage stage = Stage::forward;
  std::string gradient = {};  // Such as "weight.grad", if that is what it reads.
  bool multiplies = false;
  bool is_foreign = false;  // It is an extension's, and may keep the addresses that it takes.
  // It is part of an operator whose own loops write through addresses.
  bool is_inside_operator = false;
  // The shape in which the program knows an operand of this many elements, if the operator does
  // not.
  at::IntArrayRef layer_sizes = {};

  // The operand as the program knows it.
  at::Tensor view_of(const at::Tensor& operand) const;
  // A vector over an operand's memory, in the shape in which the program knows that, if it does.
  at::Tensor in_known_shape(const at::Tensor& vector, const at::Tensor& operand) const;
  // Whether kernels that we do not see may have written through any address that they were given.
  bool expects_unseen_writes(Monitor& monitor) const;
  // For a backward pass: "saved input" or "saved output". Empty if the forward pass did not save
  // it.
  std::string_view saved_name(const ResultChecksums& result) const;
};

struct ResultRead {
  at::Tensor operand;
  Reader reader;
};

// What a report calls a result.
std::string name_for(const ResultChecksums& result, const Reader& reader);

// How a result differs from its checksums, on any backend.
struct ResultChange {
  const std::optional<Burst>& burst;
  bool is_sure;      // No program could have made it.
  bool is_expected;  // Unless it is sure, it is put down to a write that we did not see.
  c10::function_ref<Report()> describe;
  c10::function_ref<bool()> restore;  // True if it could.
  c10::function_ref<void()> accept;   // So that it is not found again.
};

// Counts it, doubts it, or acts by the policy. True if it has been restored.
bool resolve_change(const ResultChange& change, const ResultChecksums& result, const Reader& reader,
                    Guard& guard);

// The same for these pages on the CPU, if they do differ.
bool examine_result(ResultChecksums& result, const Hasher::Pages& pages, const at::Tensor& operand,
                    bool is_private, const Reader& reader);

}  // namespace checknn::detail
