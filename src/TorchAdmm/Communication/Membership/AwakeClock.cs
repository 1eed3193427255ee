using System.Diagnostics;

namespace TorchAdmm;

/// <summary>
/// The time for which this agent has been able to hear others. It stands still while the process is frozen or its transport is down,
/// since their silence then says nothing about them. It must be read more often than once a step.
/// </summary>
/// <param name="peers">The transport.</param>
/// <param name="longestStep">A longer gap between two readings counts as only this much.</param>
/// <param name="patience">After an outage of this length it runs on, so that the agent can end alone.</param>
internal sealed class AwakeClock(PeerGroup peers, TimeSpan longestStep, TimeSpan patience)
{
    private readonly Lock _gate = new();
    private long _lastRead = Stopwatch.GetTimestamp();
    private TimeSpan _now;
    private TimeSpan _outage;

    public TimeSpan Now
    {
        get
        {
            lock (_gate)
            {
                long reading = Stopwatch.GetTimestamp();
                var step = Stopwatch.GetElapsedTime(_lastRead, reading);
                step = step < longestStep ? step : longestStep;
                _lastRead = reading;
                _outage = peers.Outage is null ? TimeSpan.Zero : _outage + step;
                bool isRunning = _outage == TimeSpan.Zero || _outage > patience;
                if (isRunning)
                    _now += step;
                return _now;
            }
        }
    }
}
