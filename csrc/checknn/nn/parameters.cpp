#include "checknn/nn/parameters.h"

#include <torch/csrc/jit/api/module.h>

#include "checknn/dispatch/tap.h"
#include "checknn/nn/layer.h"

namespace checknn::detail {

void for_each_module(torch::nn::Module& model,
                     c10::function_ref<void(const std::string&, torch::nn::Module&)> visit) {
  visit("", model);
  for (const auto& item : model.named_modules("", /*include_self=*/false)) {
    visit(item.key(), *item.value());
  }
}

void name_layers(torch::nn::Module& model) {
  for_each_module(model, [](const std::string& name, torch::nn::Module& module) {
    const auto* layer = dynamic_cast<CheckedLayer*>(&module);
    if (layer != nullptr && !name.empty()) {
      layer->_guard().set_name(name);
    }
  });
}

std::shared_ptr<Guard> guard_of(const at::Tensor& parameter, const std::string& name,
                                const std::shared_ptr<Monitor>& monitor) {
  using WeakTensor = c10::weak_intrusive_ptr<c10::TensorImpl, c10::UndefinedTensorImpl>;
  static std::mutex mutex;
  static auto& guards = *new std::map<WeakTensor, std::shared_ptr<Guard>>;
  const std::scoped_lock lock(mutex);
  const WeakTensor key(parameter.getIntrusivePtr());
  if (!guards.contains(key)) {
    std::erase_if(guards, [](const auto& entry) { return entry.first.expired(); });
    install_tap();
    guards.emplace(key, Guard::make(name, {}, monitor)).first->second->claims_weights = true;
  }
  return guards.at(key);
}

Model parameters_of(torch::nn::Module& model) {
  std::shared_ptr<Monitor> monitor;
  for_each_module(model, [&](const std::string& /*name*/, torch::nn::Module& module) {
    const auto* layer = dynamic_cast<CheckedLayer*>(&module);
    monitor = layer != nullptr && !monitor ? layer->monitor() : monitor;
  });
  Model parameters;
  for_each_module(model, [&](const std::string& name, torch::nn::Module& module) {
    const auto* layer = dynamic_cast<CheckedLayer*>(&module);
    for (const bool is_buffer : {false, true}) {
      for (const auto& item : is_buffer ? module.named_buffers(/*recurse=*/false)
                                        : module.named_parameters(/*recurse=*/false)) {
        parameters.push_back(
            {layer ? layer->_guard().shared_from_this()
                   : guard_of(item.value(), name.empty() ? module.name() : name, monitor),
             item.key(), item.value(), is_buffer});
      }
    }
  });
  return parameters;
}

Model parameters_of(const torch::jit::Module& model) {
  Model parameters;
  const auto add = [&](const auto& items, bool is_buffer) {
    for (const auto& [path, tensor] : items) {
      const size_t dot = path.rfind('.');
      const std::string layer = dot == std::string::npos ? "the model" : path.substr(0, dot);
      parameters.push_back(
          {guard_of(tensor, layer, nullptr), path.substr(dot + 1), tensor, is_buffer});
    }
  };
  add(model.named_parameters(), /*is_buffer=*/false);
  add(model.named_buffers(), /*is_buffer=*/true);
  return parameters;
}

}  // namespace checknn::detail
