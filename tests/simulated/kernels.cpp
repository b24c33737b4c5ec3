// Every operator is one launch: the CPU's kernel, on the CPU's view of the same memory.

#include <ATen/ATen.h>
#include <ATen/EmptyTensor.h>
#include <ATen/SDPBackend.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/native/Resize.h>
#include <ATen/native/transformers/attention.h>
#include <torch/library.h>

#include "device.h"
#include "habits.h"

namespace simulated {
namespace {

using c10::DispatchKey;
using torch::jit::Stack;

constexpr c10::DispatchKeySet kKeys(DispatchKey::PrivateUse1);

bool is_among(std::string_view name, std::initializer_list<std::string_view> names) {
  return std::ranges::find(names, name) != names.end();
}

std::string name_of(const c10::OperatorHandle& op) {
  return op.schema().name().substr(std::string_view("aten::").size());
}

void refuse_float64(std::optional<c10::ScalarType> dtype) {
  TORCH_CHECK_TYPE(dtype != at::kDouble && dtype != at::kComplexDouble,
                   "the simulated device has no float64");
}

at::Tensor laid_out_like(const at::Tensor& model, c10::Storage storage, c10::DispatchKeySet keys) {
  auto tensor = at::detail::make_tensor<c10::TensorImpl>(std::move(storage), keys, model.dtype());
  tensor.unsafeGetTensorImpl()->set_sizes_and_strides(model.sizes(), model.strides(),
                                                      model.storage_offset());
  tensor._set_conj(model.is_conj());
  tensor._set_neg(model.is_neg());
  return tensor;
}

c10::IValue map_tensors(const c10::IValue& value,
                        const std::function<at::Tensor(const at::Tensor&)>& replace) {
  if (value.isTensor()) {
    return value.toTensor().defined() ? replace(value.toTensor()) : value;
  }
  if (!value.isList()) {
    return value;
  }
  c10::impl::GenericList list(value.toList().elementType());
  for (const c10::IValue& item : value.toListRef()) {
    list.push_back(map_tensors(item, replace));
  }
  return list;
}

// The CPU's views of the tensors of one launch.
class Twins {
 public:
  at::Tensor to_host(const at::Tensor& tensor) {
    if (tensor.is_cpu()) {
      return tensor;
    }
    c10::Storage& view = views_[tensor.storage().unsafeGetStorageImpl()];
    std::ignore = tensor.storage().mutable_data();  // Many kernels ask so even for their inputs.
    view = view ? view : host_view(tensor.storage());
    return pairs_
        .emplace_back(tensor, laid_out_like(tensor, view, c10::DispatchKeySet(DispatchKey::CPU)))
        .second;
  }

  at::Tensor to_device(const at::Tensor& result) {
    if (const auto pair =
            std::ranges::find_if(pairs_, [&](auto& p) { return p.second.is_same(result); });
        pair != pairs_.end()) {
      return pair->first;
    }
    refuse_float64(result.scalar_type());
    const at::Tensor own = result.storage().data_ptr().get_context() ? result : result.clone();
    return laid_out_like(own,
                         {c10::Storage::use_byte_size_t(), own.storage().nbytes(),
                          on_device(own.storage()), allocator(), /*resizable=*/true},
                         kKeys);
  }

  // A kernel may have resized what it writes.
  void follow_resizes() const {
    for (const auto& [tensor, twin] : pairs_) {
      if (twin.storage().nbytes() != tensor.storage().nbytes()) {
        tensor.storage().set_data_ptr_noswap(on_device(twin.storage()));
        tensor.storage().set_nbytes(twin.storage().nbytes());
      }
      if (twin.sizes() != tensor.sizes() || twin.strides() != tensor.strides()) {
        tensor.unsafeGetTensorImpl()->set_sizes_and_strides(twin.sizes(), twin.strides());
      }
    }
  }

 private:
  std::unordered_map<const c10::StorageImpl*, c10::Storage> views_;
  std::vector<std::pair<at::Tensor, at::Tensor>> pairs_;
};

int64_t bytes_touched(const at::Tensor& tensor) {
  int64_t values = 1;
  for (int64_t axis = 0; axis < tensor.dim(); ++axis) {
    values *= tensor.stride(axis) == 0 ? 1 : tensor.size(axis);
  }
  return values * tensor.element_size();
}

int64_t flops_of(const std::string& name, const std::vector<at::Tensor>& given,
                 const at::Tensor& result, bool is_causal) {
  if (is_product(name)) {
    return 2 * result.numel() * given.back().size(-2);
  }
  if (name.starts_with("convolution")) {
    return name == "convolution" ? 2 * result.numel() * given[1][0].numel()
                                 : 4 * given[0].numel() * given[2][0].numel();
  }
  if (name.starts_with("_scaled_dot_product")) {
    return (name.ends_with("backward") ? 10 : 4) * given[0].numel() * given[2].size(-2) /
           (is_causal ? 2 : 1);
  }
  return 0;
}

void launch(const c10::OperatorHandle& op, Stack* stack) {
  const std::string name = name_of(op);
  const auto& schema = op.schema().arguments();
  Twins twins;
  std::vector<at::Tensor> given;
  int64_t bytes = 0;
  bool is_causal = false;
  Stack arguments;
  for (const c10::IValue& value : torch::jit::pop(*stack, schema.size())) {
    const c10::Argument& declared = schema[arguments.size()];
    const bool is_written = declared.alias_info() && declared.alias_info()->isWrite();
    arguments.push_back(map_tensors(value, [&](const at::Tensor& tensor) {
      TORCH_CHECK(!tensor.is_cpu() || tensor.dim() == 0 || name == "copy_" ||
                      is_among(declared.name(), {"indices", "scalars"}),
                  name, " was given ", declared.name(), " on the CPU");
      given.push_back(twins.to_host(tensor));
      const bool is_overwritten = declared.is_out() || is_among(name, {"copy_", "fill_", "zero_"});
      bytes += bytes_touched(tensor) * (is_written && !is_overwritten ? 2 : 1);
      return is_written ? given.back() : as_read_by(name, given.back());
    }));
    is_causal = is_causal || (declared.name() == "is_causal" && value.toBool());
    if (value.isDevice()) {
      arguments.back() = c10::Device(at::kCPU);
    } else if (declared.name() == "generator") {
      arguments.back() =
          inner_generator(value.isNone() ? default_generator() : value.toGenerator());
    }
  }
  compute(op, name, arguments);
  twins.follow_resizes();

  at::Tensor first;
  int64_t made = 0;
  bool waits = name.starts_with("_unique") || is_among(name, {"nonzero", "masked_select"});
  for (const c10::IValue& value : arguments) {
    waits = waits || value.isScalar();
    stack->push_back(map_tensors(value, [&](const at::Tensor& result) {
      first = first.defined() ? first : result;
      made += op.schema().is_mutable() ? 0 : bytes_touched(result);
      return twins.to_device(result);
    }));
  }
  const bool looks_up = is_among(name, {"embedding", "index", "index_select", "gather"});
  log(waits ? "wait" : "launch", name, (looks_up ? made : bytes) + made,
      flops_of(name, given, first, is_causal),
      given.empty() ? at::kByte : given.front().scalar_type());
}

at::Tensor& copy(at::Tensor& to, const at::Tensor& from, bool /*non_blocking*/) {
  const char* kind = to.is_cpu() ? "download" : (from.is_cpu() ? "upload" : "launch");
  log(kind, "copy_", bytes_touched(to) + (to.is_cpu() || from.is_cpu() ? 0 : bytes_touched(from)));
  Twins twins;
  twins.to_host(to).copy_(twins.to_host(from));
  return to;
}

at::Tensor empty(at::IntArrayRef sizes, std::optional<c10::ScalarType> dtype,
                 std::optional<c10::Layout> /*layout*/, std::optional<c10::Device> /*device*/,
                 std::optional<bool> /*pinned*/, std::optional<c10::MemoryFormat> format) {
  refuse_float64(dtype);
  return at::detail::empty_generic(sizes, allocator(), kKeys, c10::dtype_or_default(dtype), format);
}

at::Tensor empty_strided(at::IntArrayRef sizes, at::IntArrayRef strides,
                         std::optional<c10::ScalarType> dtype,
                         std::optional<c10::Layout> /*layout*/,
                         std::optional<c10::Device> /*device*/, std::optional<bool> /*pinned*/) {
  refuse_float64(dtype);
  return at::detail::empty_strided_generic(sizes, strides, allocator(), kKeys,
                                           c10::dtype_or_default(dtype));
}

const at::Tensor& resize(const at::Tensor& tensor, at::IntArrayRef sizes,
                         std::optional<c10::MemoryFormat> format) {
  Twins twins;
  twins.to_host(tensor).resize_(sizes, format);
  twins.follow_resizes();
  return tensor;
}

// The CPU's kernels for views touch no memory.
void view(const c10::OperatorHandle& op, Stack* stack) {
  op.redispatchBoxed(c10::DispatchKeySet(DispatchKey::CPU), stack);
}

int64_t choose_attention(const at::Tensor& query, const at::Tensor& key, const at::Tensor& value,
                         const std::optional<at::Tensor>& mask, double dropout, bool is_causal,
                         std::optional<double> scale, bool shares_heads) {
  Twins twins;
  const auto twin = [&](const at::Tensor& t) {
    return twins.to_host(t).set_requires_grad(t.requires_grad());
  };
  return at::native::_fused_sdp_choice_cpp(twin(query), twin(key), twin(value),
                                           mask ? std::optional(twin(*mask)) : std::nullopt,
                                           dropout, is_causal, scale, shares_heads);
}

// What only allocates, or is made of allocating and copying, is left to PyTorch.
bool is_left_alone(const std::string& name) {
  return name.find("empty") != std::string::npos || name.ends_with("_like") ||
         name.starts_with("new_") || name.starts_with("resize") ||
         name.starts_with("unsafe_split") ||
         is_among(name, {"copy_", "_to_copy", "clone", "_unsafe_view", "lift", "lift_fresh_copy",
                         "_lazy_clone", "_reshape_copy", "_has_same_storage_numel", "is_pinned",
                         "is_same_size", "_resize_output_", "_fused_sdp_choice"});
}

}  // namespace

// For kernels that bypass ATen.
TORCH_LIBRARY_FRAGMENT(simulated, library) {
  library.def("on_host", [](const at::Tensor& tensor) { return Twins().to_host(tensor); });
  library.def("log_launch", [](const std::string& name, int64_t bytes, int64_t programs) {
    log("launch", name, bytes, /*flops=*/0, at::kByte, programs);
  });
}

TORCH_LIBRARY_IMPL(_, AutocastPrivateUse1, library) {
  library.fallback(torch::CppFunction::makeFallthrough());
}

TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
  library.impl("empty.memory_format", empty);
  library.impl("empty_strided", empty_strided);
  library.impl("resize_", resize);
  library.impl("copy_", copy);
  library.impl("_has_compatible_shallow_copy_type",  // So that a module moves as it does to a GPU.
               [](const at::Tensor& /*self*/, const at::Tensor& /*from*/) { return true; });
  library.impl("bmm.dtype", torch::CppFunction::makeFromBoxedFunction<launch>());
  at::native::_fused_sdp_choice_stub.set_privateuse1_dispatch_ptr(choose_attention);

  auto& dispatcher = c10::Dispatcher::singleton();
  for (const c10::OperatorName& each : dispatcher.getAllOpNames()) {
    const auto op = dispatcher.findSchema(each);
    if (!op || !each.name.starts_with("aten::") || is_left_alone(name_of(*op))) {
      continue;
    }
    const auto& results = op->schema().returns();
    const bool is_view = op->hasTag(at::Tag::inplace_view) ||
                         is_among(name_of(*op), {"set_", "is_set_to"}) ||
                         std::ranges::any_of(results, [](const c10::Argument& result) {
                           return result.alias_info() && !result.alias_info()->isWrite();
                         });
    const bool is_factory = op->schema().argumentIndexWithName("device").has_value();
    const bool is_explicit =
        op->hasKernelForDispatchKey(DispatchKey::CompositeExplicitAutograd) ||
        op->hasKernelForDispatchKey(DispatchKey::CompositeExplicitAutogradNonFunctional);
    if (op->hasKernelForDispatchKey(DispatchKey::CPU) || (is_explicit && !is_view && !is_factory)) {
      library.impl(c10::toString(each).c_str(),
                   is_view ? torch::CppFunction::makeFromBoxedFunction<view>()
                           : torch::CppFunction::makeFromBoxedFunction<launch>());
    }
  }
}

}  // namespace simulated
