using System.Diagnostics;
using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>
/// Sends and answers a tolerant agent's pulses. It has a thread of its own, so an agent that computes for minutes is still known to be
/// alive. Everything here happens under the mailbox's gate.
/// </summary>
internal sealed class Heartbeat
{
    private readonly Mailbox _mailbox;
    private readonly Dictionary<ushort, Beacon> _ofSession = [];
    private TimeSpan _sleep;

    public Heartbeat(PeerGroup peers, Patience patience)
    {
        _mailbox = peers.Mailbox;
        _sleep = patience.Slice;
        Clock = new(peers, longestStep: 2 * patience.PulseInterval, patience.Timeout);
        new Thread(Run) { IsBackground = true, Name = "TorchAdmm heartbeat" }.Start();
    }

    public AwakeClock Clock { get; }

    /// <summary>Sets what a session says of itself from now on, and to whom. A newly watched agent hears it at once.</summary>
    public void Publish(FrameHeader header, TimeSpan interval, Pulse pulse, int[] watched, bool isUrgent)
    {
        lock (_mailbox.Gate)
        {
            if (!_ofSession.TryGetValue(header.Session, out var beacon))
            {
                beacon = new(header, interval);
                _ofSession[header.Session] = beacon;
            }

            _sleep = interval < _sleep ? interval : _sleep;
            bool watchesOthers = watched != beacon.Watched;
            beacon.Pulse = pulse;
            beacon.Watched = watched;
            if (isUrgent || watchesOthers)
                Beat(beacon);
        }
    }

    public void Withdraw(ushort session)
    {
        lock (_mailbox.Gate)
            _ofSession.Remove(session);
    }

    public void BeatIfDue()
    {
        foreach (var beacon in _ofSession.Values)
        {
            if (Stopwatch.GetElapsedTime(beacon.LastBeat) >= beacon.Interval)
                Beat(beacon);
        }
    }

    /// <summary>Answers a pulse from an agent that has none of ours coming.</summary>
    public void Answer(Frame frame, bool isOfLaterSession)
    {
        if (frame.Kind != FrameKind.Pulse || !frame.Holds<Pulse>() || frame.Prefix<Pulse>().WantsAnswer == 0)
            return;
        var asked = frame.Header;
        if (isOfLaterSession)
            Send(asked.Sender, asked with { Sender = (ushort)_mailbox.Rank }, new(Life: 0, Stage.Coming));
        else if (_ofSession.GetValueOrDefault(asked.Session) is { } beacon && Array.BinarySearch(beacon.Watched, (int)asked.Sender) < 0)
            Send(asked.Sender, beacon.Header, beacon.Pulse);
    }

    private void Beat(Beacon beacon)
    {
        beacon.LastBeat = Stopwatch.GetTimestamp();
        foreach (int rank in beacon.Watched)
            Send(rank, beacon.Header, beacon.Pulse with { WantsAnswer = 1 });
    }

    private void Send(int receiver, FrameHeader header, Pulse pulse) =>
        _mailbox.Send(
            receiver,
            header with
            {
                Kind = FrameKind.Pulse,
            },
            MemoryMarshal.AsBytes(new ReadOnlySpan<Pulse>(in pulse)),
            [],
            reliable: false
        );

    private void Run()
    {
        try
        {
            do
            {
                Thread.Sleep(_sleep);
                _ = Clock.Now;
            } while (_mailbox.TryStandIn());
        }
        catch (Exception e) when (e is not OutOfMemoryException)
        {
            // The transport has failed. The training thread meets the same error, and is the one that can report it.
        }
    }

    private sealed record Beacon(FrameHeader Header, TimeSpan Interval)
    {
        public Pulse Pulse { get; set; }

        public int[] Watched { get; set; } = [];

        public long LastBeat { get; set; }
    }
}
