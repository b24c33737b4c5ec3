#include "checknn/nn/model.h"

#include "checknn/memory/scrub.h"
#include "checknn/nn/parameters.h"

namespace checknn {

std::shared_ptr<Monitor> protect(torch::nn::Module& model, Policy on_mismatch) {
  auto monitor = std::make_shared<Monitor>(on_mismatch);
  detail::name_layers(model);
  detail::for_each_module(model, [&](const std::string& /*name*/, torch::nn::Module& module) {
    if (auto* layer = dynamic_cast<CheckedLayer*>(&module)) {
      layer->set_monitor(monitor);
    }
  });
  const auto parameters = detail::parameters_of(model);
  for (const auto& parameter : parameters) {
    parameter.guard->set_monitor(monitor);
  }
  detail::enrol(parameters);
  return monitor;
}

void refresh(torch::nn::Module& model) { detail::refresh(detail::parameters_of(model)); }
void seal(torch::nn::Module& model) { detail::seal(detail::parameters_of(model)); }
void unseal(torch::nn::Module& model) { detail::unseal(detail::parameters_of(model)); }

std::vector<Report> scrub(torch::nn::Module& model, std::optional<int64_t> budget) {
  return detail::scrub(detail::parameters_of(model), budget);
}

}  // namespace checknn
