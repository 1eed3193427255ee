using System.Runtime.CompilerServices;
using System.Xml.Linq;

namespace TorchAdmm.Tests;

/// <summary>What training does to the process around it, and what it needs of that.</summary>
public sealed class HostProcessTests
{
    [Fact]
    public void The_finalizers_of_other_objects_run_while_agents_train()
    {
        using var shards = Toys.Shards(2);
        var finalized = new StrongBox<int>();
        int[] stillOpen = InProcessPeers.Run(2, peers =>
        {
            using var model = Toys.Mlp();
            using var adamW = torch.optim.AdamW(model.parameters(), 0.01);
            using var optimizer = CompressedAdmm.Wrap(adamW, model, peers);
            optimizer.Fit(model, shards[peers.Rank].Batches(8, 5));
            var host = Task.Run(() => peers.Rank == 0 ? DropAndCollect(finalized) : 0);

            // The host's work overlaps steps for as long as it takes, but a host that is blocked does not hang the test.
            for (int round = 0; round < 200 && optimizer.AgreeOnMax(host.IsCompleted ? 0 : 1) > 0; round++)
                optimizer.Fit(model, shards[peers.Rank].Batches(8, 20));
            int result = host.IsCompleted ? host.Result : int.MaxValue;
            optimizer.Finish();
            return result;
        });

        Assert.Equal([0, 0], stillOpen);
    }

    [Fact]
    public void A_number_that_torchsharp_has_dropped_outlives_the_collection_and_is_freed_later()
    {
        ScalarGuard.Keep();
        var dropped = DropScalar();
        Collect();
        Assert.True(dropped.TryGetTarget(out var scalar));
        Assert.Equal(1.5, scalar.ToDouble());

        Thread.Sleep(TimeSpan.FromSeconds(1.1));
        DropScalar();
        Collect();

        Assert.Throws<InvalidOperationException>(() => scalar.ToDouble());
    }

    [Fact]
    public void A_torchsharp_that_lacks_an_internal_is_refused_with_the_versions_that_work()
    {
        Assert.Null(TorchSharpInternals.Describe(typeof(torch).Assembly));

        string problem = TorchSharpInternals.Describe(typeof(HostProcessTests).Assembly)!;

        Assert.Equal(12, problem.Split("THSTensor_").Length - 1);
        Assert.Contains("Reference TorchSharp 0.107", problem, StringComparison.Ordinal);
    }

    [Fact]
    public void The_dependency_on_torchsharp_is_bounded_to_the_versions_that_work()
    {
        var packages = XDocument.Load(Path.Combine(Repository.Root, "Directory.Packages.props")).Descendants("PackageVersion");
        string? range = packages.Single(package => package.Attribute("Include")?.Value == "TorchSharp").Attribute("Version")?.Value;
        var working = Version.Parse(TorchSharpInternals.WorkingVersions);

        Assert.Equal($"[{working}.0,{working.Major}.{working.Minor + 1}.0)", range);
    }

    /// <summary>Returns how many of the objects that it dropped have yet to be finalized.</summary>
    private static int DropAndCollect(StrongBox<int> finalized)
    {
        const int Count = 200;
        for (int i = 0; i < Count; i++)
            DropFile(finalized);
        Collect();
        return Count - Volatile.Read(ref finalized.Value);
    }

    private static void Collect()
    {
        GC.Collect();
        GC.WaitForPendingFinalizers();
    }

    [MethodImpl(MethodImplOptions.NoInlining)]
    private static void DropFile(StrongBox<int> finalized) => _ = new OpenFile(finalized);

    [MethodImpl(MethodImplOptions.NoInlining)]
    private static WeakReference<Scalar> DropScalar() => new(1.5.ToScalar(), trackResurrection: true);

    private sealed class OpenFile(StrongBox<int> finalized)
    {
        ~OpenFile() => Interlocked.Increment(ref finalized.Value);
    }
}
