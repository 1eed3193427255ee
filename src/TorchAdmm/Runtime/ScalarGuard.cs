using System.Diagnostics;
using System.Reflection;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>
/// Keeps TorchSharp from freeing a number that libtorch is still reading. It passes each as a <see cref="Scalar"/> that nothing keeps
/// alive, so if another thread starts a collection while the caller is off its core, the finalizer frees it under the call. Eight
/// threads stepping AdamW on two cores meet that within seconds.
/// <para>
/// TorchSharp offers no hook, so this takes the place of that one type's finalizer in the runtime's table of its virtual methods.
/// Ours frees the number a second later. It never waits, and no other object's finalizer is affected.
/// </para>
/// </summary>
internal static unsafe class ScalarGuard
{
    /// <summary>Where a type's description points to its first virtual methods, of which the finalizer is the first.</summary>
    private const int OffsetOfVirtualMethods = 0x40;

    private static readonly TimeSpan Grace = TimeSpan.FromSeconds(1);

    /// <summary>Only the finalizer thread uses it.</summary>
    private static readonly Queue<Abandoned> Waiting = new();

    /// <summary>Null on a runtime whose layout has not been checked, where TorchSharp is left as it is.</summary>
    private static readonly nint* Finalizer =
        IsKnownRuntime && HasOwnFinalizer ? *(nint**)(typeof(Scalar).TypeHandle.Value + OffsetOfVirtualMethods) : null;

    private static readonly nint Replacement = new Action<Scalar>(FreeLater).Method.MethodHandle.GetFunctionPointer();

    private static bool IsKnownRuntime =>
        Environment.Version.Major == 10
        && Environment.Is64BitProcess
        && RuntimeFeature.IsDynamicCodeCompiled
        && Type.GetType("Mono.RuntimeStructs") is null;

    /// <summary>Without one it would share its table with other types.</summary>
    private static bool HasOwnFinalizer =>
        typeof(Scalar).GetMethod("Finalize", BindingFlags.Instance | BindingFlags.NonPublic | BindingFlags.DeclaredOnly) is not null;

    /// <summary>Call it often. It costs next to nothing, and the runtime puts TorchSharp's finalizer back if it recompiles that.</summary>
    public static void Keep()
    {
        if (Finalizer is not null && *Finalizer != Replacement)
            *Finalizer = Replacement;
    }

    private static void FreeLater(Scalar scalar)
    {
        // A paused process ages without running, so a number also waits for a later collection.
        int collection = GC.CollectionCount(0);
        while (Waiting.TryPeek(out var oldest) && oldest.Collection != collection && Stopwatch.GetElapsedTime(oldest.Since) > Grace)
            Waiting.Dequeue().Scalar.Dispose();
        Waiting.Enqueue(new(scalar, Stopwatch.GetTimestamp(), collection));
    }

    private readonly record struct Abandoned(Scalar Scalar, long Since, int Collection);
}
