namespace TorchAdmm;

internal static class Scopes
{
    /// <summary>
    /// Keeps what a function makes from the caller's dispose scope. TorchSharp's optimizers leave some of their state there, and a
    /// user's module or source of batches may keep tensors in plain fields.
    /// </summary>
    public static T Outside<T>(Func<T> make)
    {
        using var scope = torch.NewDisposeScope();
        var made = make();
        scope.Detach([.. scope.DisposablesView]);
        return made;
    }

    /// <inheritdoc cref="Outside{T}"/>
    public static void Outside(Action action) =>
        Outside(() =>
        {
            action();
            return true;
        });
}
