namespace TorchAdmm.Tests;

public class AsynchronousLoopTests
{
    public static TheoryData<string> Forms => ["task", "void", "value task", "awaitable"];

    [Theory]
    [MemberData(nameof(Forms))]
    public async Task Every_agent_is_awaited_on_its_own_thread(string form)
    {
        int finished = 0;

        await Run(form, async peers =>
        {
            int thread = Environment.CurrentManagedThreadId;
            using var model = Toys.Mlp();
            using var optimizer = new CompressedAdmm(model, peers);
            await Task.Delay(20 * peers.Rank + 1);
            Assert.Equal(thread, Environment.CurrentManagedThreadId);
            optimizer.Finish();
            Interlocked.Increment(ref finished);
        });

        Assert.Equal(3, finished);
    }

    [Theory]
    [MemberData(nameof(Forms))]
    public async Task An_exception_after_an_await_stops_all_and_is_rethrown(string form) =>
        await Assert.ThrowsAsync<FormatException>(() => Run(form, async peers =>
            {
                using var model = Toys.Mlp();
                await Task.Delay(5);
                using var optimizer = peers.Rank == 1 ? throw new FormatException() : new CompressedAdmm(model, peers);
            }));

    [Fact]
    public async Task The_awaitable_form_returns_each_agents_result()
    {
        int[] ranks = await InProcessPeers.RunAsync(3, async peers =>
        {
            await Task.Yield();
            return peers.Rank;
        });

        Assert.Equal([0, 1, 2], ranks);
    }

    private static Task Run(string form, Func<PeerGroup, Task> loop)
    {
        if (form == "task")
            InProcessPeers.Run(3, async peers => await loop(peers));
        else if (form == "void")
            InProcessPeers.Run(3, (Action<PeerGroup>)(async peers => await loop(peers)));
        else if (form == "value task")
            InProcessPeers.Run<ValueTask>(3, async peers => await loop(peers));
        return form == "awaitable" ? InProcessPeers.RunAsync(3, loop) : Task.CompletedTask;
    }
}
