using System.CommandLine;

namespace TorchAdmm.Cli;

/// <summary>Faults for the simulator to inject.</summary>
internal sealed class FaultFlags : FlagSet
{
    private readonly Option<double?> _drop;
    private readonly Option<double?> _burst;
    private readonly Option<double?> _duplicate;
    private readonly Option<double?> _active;
    private readonly Option<int?> _delay;
    private readonly Option<int?> _jitter;
    private readonly Option<string[]> _crashes;

    public FaultFlags(Command command)
        : base(command)
    {
        _drop = Number("--drop", "The share of messages lost.");
        _burst = Number("--burst", "The mean number of messages lost in a row. [1]");
        _delay = Whole("--delay", "How many rounds late messages arrive.");
        _jitter = Whole("--jitter", "Up to this many more rounds late, at random.");
        _duplicate = Number("--duplicate", "The share of messages that arrive twice.");
        _active = Number("--active", "The chance that an agent takes part in a round.");
        _crashes = List("--crash", "A@R[:R]", "Agent 3 dies at round 500 as 3@500, and returns at 1000 as 3@500:1000.");
    }

    public NetworkFaults? Faults(ParseResult given)
    {
        var none = new NetworkFaults();
        var faults = new NetworkFaults
        {
            Drop = given.GetValue(_drop) ?? none.Drop,
            Burst = given.GetValue(_burst) ?? none.Burst,
            Delay = given.GetValue(_delay) ?? none.Delay,
            Jitter = given.GetValue(_jitter) ?? none.Jitter,
            Duplicate = given.GetValue(_duplicate) ?? none.Duplicate,
            Active = given.GetValue(_active) ?? none.Active,
            Crashes = given.GetValue(_crashes) is { Length: > 0 } crashes ? [.. crashes.Select(Specs.ParseCrash)] : none.Crashes,
        };
        return faults == none ? null : faults;
    }
}
