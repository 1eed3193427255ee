using System.Runtime.CompilerServices;

namespace TorchAdmm.Tests;

public class FinalizerGateTests
{
    [Fact]
    public void What_is_collected_during_a_section_is_finalized_only_after_it()
    {
        using var finalized = new ManualResetEventSlim();
        using (FinalizerGate.Enter())
        {
            Abandon(finalized);
            GC.Collect();
            Assert.False(finalized.Wait(TimeSpan.FromSeconds(0.5)));
        }

        GC.WaitForPendingFinalizers();
        Assert.True(finalized.IsSet);
    }

    [MethodImpl(MethodImplOptions.NoInlining)]
    private static void Abandon(ManualResetEventSlim finalized) => _ = new Garbage(finalized);

    private sealed class Garbage(ManualResetEventSlim finalized)
    {
        ~Garbage() => finalized.Set();
    }
}
