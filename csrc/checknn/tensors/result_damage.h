#pragma once

// What is done when a result is not as its writer left it.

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
// Adds to a report of damage who wrote the result, and who read it at which stage.
void add_whereabouts(Report& report, const ResultChecksums& result, const Reader& reader);

// Tells an edit from a fault in these pages, and acts by the policy. True if it has restored them.
bool examine_result(ResultChecksums& result, const Hasher::Pages& pages, const at::Tensor& operand,
                    bool is_private, const Reader& reader);

}  // namespace checknn::detail
