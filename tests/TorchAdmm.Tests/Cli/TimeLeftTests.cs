using TorchAdmm.Cli;

namespace TorchAdmm.Tests;

public sealed class TimeLeftTests
{
    private readonly TimeLeft _left = new();

    [Theory]
    [InlineData(1200, "10 s left")]
    [InlineData(4100, "5 min left")]
    [InlineData(109_100, "3 h left")]
    public void A_resumed_run_is_judged_by_the_rounds_of_this_process(int rounds, string expected)
    {
        Run(fromSecond: 50, seconds: 10, fromRound: 1000, roundsASecond: 10);

        Assert.Equal(expected, _left.InWords(TimeSpan.FromSeconds(60), rounds));
    }

    [Fact]
    public void An_earlier_pace_is_forgotten()
    {
        Run(fromSecond: 0, seconds: 100, fromRound: 0, roundsASecond: 50);
        Run(fromSecond: 100, seconds: 100, fromRound: 5000, roundsASecond: 1);

        Assert.Equal("100 s left", _left.InWords(TimeSpan.FromSeconds(200), rounds: 5200));
    }

    [Fact]
    public void A_run_that_begins_again_has_no_pace_until_it_has_moved()
    {
        Run(fromSecond: 0, seconds: 10, fromRound: 0, roundsASecond: 50);

        _left.Note(TimeSpan.FromSeconds(11), round: 0);
        Assert.Null(_left.InWords(TimeSpan.FromSeconds(11), rounds: 1000));
        _left.Note(TimeSpan.FromSeconds(311), round: 1);
        Assert.Equal("10 min left", _left.InWords(TimeSpan.FromSeconds(311), rounds: 3));
    }

    private void Run(int fromSecond, int seconds, int fromRound, int roundsASecond)
    {
        for (int second = 0; second <= seconds; second++)
            _left.Note(TimeSpan.FromSeconds(fromSecond + second), fromRound + second * roundsASecond);
    }
}
