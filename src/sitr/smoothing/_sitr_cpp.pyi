from sitr.smoothing._types import LocalLinearFit, LocalLinearInputs, Problem, Profile, Request

def instruction_sets() -> list[str]: ...
def local_linear(
    inputs: LocalLinearInputs, fit: LocalLinearFit, threads: int, instruction_set: str, /
) -> None: ...

class Workspace:
    def profile(
        self,
        problem: Problem,
        request: Request,
        result: Profile,
        threads: int,
        instruction_set: str,
        /,
    ) -> None: ...
