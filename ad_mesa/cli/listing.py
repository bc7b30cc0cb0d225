"""`ad-mesa list`."""

from typing import Annotated

from typer import Argument


def list_models(model: Annotated[str | None, Argument(help="Describe this one.")] = None) -> None:
    """List the gallery, or describe one model and its parameters."""
    from ad_mesa.inputs import REQUIRED, ModelSpec, settings_of
    from ad_mesa.models import GALLERY

    if model is None:
        for name, cls in GALLERY.items():
            print(f"{name:<{2 + max(map(len, GALLERY))}}{(cls.__doc__ or '').splitlines()[0]}")
        print("\nFor a model's source, known result and parameters: ad-mesa list MODEL")
        return
    spec = ModelSpec.of(model)
    cls = spec.model_class
    print(spec.about)
    for heading, options in (("Parameters", False), ("Options", True)):
        print(f"\n{heading}, for --set NAME=VALUE:")
        for name, (_, default, described, option) in settings_of(cls).items():
            if option == options:
                value = f"{default:g}" if isinstance(default, float) else default
                if default is REQUIRED:
                    value = "(required)"
                meaning = f"{described.label}. {described.meaning}" if described else ""
                print(f"  {f'{name}={value}':<26}{meaning}".rstrip())
