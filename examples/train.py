"""Trains a checked classifier for an epoch, and then injects one fault at each stage."""

import checknn
import fashion_mnist as fashion


def main() -> None:
    folder = fashion.argument_parser(__doc__).parse_args().data
    train, test = fashion.load(folder, "train"), fashion.load(folder, "t10k")

    model, optimizer = fashion.classifier()
    monitor = checknn.protect(model, optimizer)  # The only line that training needs.

    print("Python: training 784-512-256-10 with every stage checked")
    for step, batch in enumerate(fashion.batches(train)):
        loss = fashion.backward(model, batch)
        optimizer.step()
        if step % 50 == 0:
            print(f"  step {step:3}  loss {loss:.3f}", flush=True)
    print(f"  test accuracy {fashion.accuracy(model, test):.1%}, {monitor.stats}\n")

    for stage in ("forward", "backward", "weight_grad", "weights", "saved_input", "update"):
        try:
            with checknn.inject(model[2], stage, (0, 17), add=0.5):
                fashion.backward(model, batch)
                optimizer.step()
        except checknn.ParityError as error:
            print(error)
        else:
            raise SystemExit(f"The fault at stage {stage} was missed.")

    print("\nAnd one outside any layer, in the loss:")
    try:
        with (
            checknn.checking(model),
            checknn.inject(monitor, "forward", (0, 3), add=0.5, operator="aten::_log_softmax"),
        ):
            fashion.backward(model, batch)
    except checknn.ParityError as error:
        print(error)
    else:
        raise SystemExit("The fault in the loss was missed.")


if __name__ == "__main__":
    main()
