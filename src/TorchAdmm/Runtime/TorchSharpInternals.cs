using System.Reflection;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>Checks once that TorchSharp has the internals that we use, so that another version fails at the start and says why.</summary>
internal static class TorchSharpInternals
{
    public const string NativeMethods = "TorchSharp.PInvoke.NativeMethods";

    /// <summary>The versions that the tests have run with. The packages' dependency on TorchSharp has the same bounds.</summary>
    public const string WorkingVersions = "0.107";

    private const BindingFlags Hidden = BindingFlags.NonPublic | BindingFlags.Static | BindingFlags.Instance | BindingFlags.DeclaredOnly;

    private static readonly Lazy<string?> Problem = new(() => Describe(typeof(torch).Assembly));

    /// <exception cref="NotSupportedException">One is missing, or has changed.</exception>
    public static void Require()
    {
        if (Problem.Value is { } problem)
            throw new NotSupportedException(problem);
    }

    /// <summary>What is wrong with an assembly as TorchSharp, or null if nothing is.</summary>
    public static string? Describe(Assembly torchSharp)
    {
        string[] missing = [.. MissingNativeMethods(torchSharp), .. MissingFields(torchSharp)];
        if (missing.Length == 0)
            return null;
        return $"TorchAdmm cannot use TorchSharp {torchSharp.GetName().Version}, which lacks or has changed {string.Join(", ", missing)}. "
            + $"Reference TorchSharp {WorkingVersions} and a back end of the same version, or a later TorchAdmm.";
    }

    private static IEnumerable<string> MissingNativeMethods(Assembly torchSharp)
    {
        foreach (var accessor in typeof(TensorMemory).GetMethods(Hidden))
        {
            if (accessor.GetCustomAttribute<UnsafeAccessorAttribute>()?.Name is not { } name)
                continue;

            // An accessor's first parameter only names the type.
            Type[] parameters = [.. accessor.GetParameters().Skip(1).Select(parameter => parameter.ParameterType)];
            var target = torchSharp.GetType(NativeMethods)?.GetMethod(name, Hidden | BindingFlags.Public, parameters);
            if (target?.ReturnType != accessor.ReturnType)
                yield return name;
        }
    }

    private static IEnumerable<string> MissingFields(Assembly torchSharp) =>
        torchSharp.GetType("TorchSharp.torch")?.GetField(TorchRuntime.VersionOfLibtorch, Hidden) is null
            ? [TorchRuntime.VersionOfLibtorch]
            : [];
}
