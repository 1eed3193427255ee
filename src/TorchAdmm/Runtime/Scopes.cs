namespace TorchAdmm;

internal static class Scopes
{
    /// <summary>Keeps what an action makes from the caller's dispose scope, where TorchSharp's optimizers leave some of their state.</summary>
    public static void Outside(Action action)
    {
        using var scope = torch.NewDisposeScope();
        action();
        scope.Detach([.. scope.DisposablesView]);
    }
}
