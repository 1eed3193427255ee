using System.IO.Hashing;
using System.Runtime.InteropServices;
using System.Text;

namespace TorchAdmm;

/// <summary>
/// Builds a tree over the tolerant agents that come to a collective call, by the echo algorithm with extinction. Each agent starts a wave,
/// and joins any better one that reaches it. The best one's tree reports its members to the root, which closes the roll.
/// So the roll is exact whatever the agents believe of each other. If a member is lost, a better wave starts over.
/// </summary>
/// <param name="session">The agent.</param>
/// <param name="presence">Who can be expected.</param>
/// <param name="number">The collective call.</param>
/// <param name="call">What the user would say it is doing. Agents in another call are left out.</param>
/// <param name="hasPassed">Whether an agent that is present will not come.</param>
internal sealed class RollCall(Session session, PulsedPresence presence, long number, string call, Func<Neighbour, bool> hasPassed)
{
    /// <summary>Only a fault of ours could need so many. The agent then ends alone.</summary>
    private const int MaxAttempts = 1000;

    private readonly uint _call = XxHash32.HashToUInt32(Encoding.UTF8.GetBytes(call));
    private readonly Dictionary<Neighbour, Contact> _contacts = [];
    private readonly HashSet<Neighbour> _inOtherCalls = [];
    private Wave _wave = new(0, (ushort)session.Rank);
    private Contact? _parent;

    /// <summary>This agent and all below it, once they have reported.</summary>
    private int[]? _reported;
    private int[]? _roll;
    private bool _isClosed;

    private enum Phase : byte
    {
        Call,
        Report,
        Close,
    }

    /// <summary>The neighbours that have yet to come.</summary>
    public IEnumerable<Neighbour> Awaited =>
        _contacts.Values.Where(contact => !contact.HasAnswered && !IsDone(contact)).Select(contact => contact.Agent);

    /// <summary>Acts on what has arrived, and returns the communicator once the roll is closed.</summary>
    /// <param name="isReady">Whether this agent may be counted now.</param>
    /// <param name="quorum">The fewest agents with which it closes the roll, if it is the root.</param>
    public Communicator? Advance(bool isReady, int quorum = 1)
    {
        ReadEntries();
        if (_contacts.Values.Any(contact => (contact == _parent || contact.IsChild) && IsGone(contact)))
            StartOver();
        if (_wave.Attempt >= MaxAttempts)
            return Communicator.Alone(session);

        if (_reported is null)
        {
            foreach (var neighbour in presence.Neighbours.Where(MayCome))
                Invite(neighbour);
            if (isReady && presence.IsSettled && _contacts.Values.All(IsDone))
                Report();
        }

        _roll ??= _parent is null && _reported?.Length >= quorum ? _reported : null;
        return _roll is null ? null : Close(_roll);
    }

    /// <summary>Whether the collective call is over before its time, because of a better wave or the loss of a member that is awaited.</summary>
    public bool IsOverturned(Neighbour awaited, bool isOverdue)
    {
        ReadEntries();

        // Its pulses overtake what it has sent, so that it says it is done proves nothing.
        if (_isClosed && (isOverdue || !presence.IsPresent(awaited) || awaited.Pulse.Life != _contacts[awaited].Life))
            StartOver();
        return !_isClosed;
    }

    public void StartOver() => Enter(new((ushort)(_wave.Attempt + 1), (ushort)session.Rank), parent: null);

    private bool MayCome(Neighbour agent) => presence.IsPresent(agent) && !hasPassed(agent) && !_inOtherCalls.Contains(agent);

    private bool IsGone(Contact contact) => !MayCome(contact.Agent) || contact.Agent.Pulse.Life != contact.Life;

    // One that is alive but neither comes nor trains is waited for until the timeout.
    private bool IsDone(Contact contact)
    {
        if (contact.Round != contact.Agent.Pulse.Progress.Round)
        {
            contact.Round = contact.Agent.Pulse.Progress.Round;
            contact.Since = presence.Now;
        }

        return contact.IsChild
            ? contact.Below is not null
            : contact.HasAnswered || IsGone(contact) || presence.Now - contact.Since > session.Patience.Timeout;
    }

    private void Enter(Wave wave, Neighbour? parent)
    {
        _contacts.Clear();
        _wave = wave;
        _reported = null;
        _roll = null;
        _isClosed = false;
        _parent = null;
        if (parent is null)
            return;
        _parent = new(parent, parent.Pulse.Life) { HasAnswered = true };
        _contacts[parent] = _parent;
        Send(parent, Phase.Call, []);
    }

    private Contact Invite(Neighbour agent)
    {
        if (_contacts.TryGetValue(agent, out var known) && (known.Life == agent.Pulse.Life || known == _parent || known.IsChild))
            return known;
        Send(agent, Phase.Call, []);
        var contact = new Contact(agent, agent.Pulse.Life) { Since = presence.Now };
        _contacts[agent] = contact;
        return contact;
    }

    private void Report()
    {
        _reported = [session.Rank, .. _contacts.Values.SelectMany(contact => contact.Below ?? [])];
        if (_parent is not null)
            Send(_parent.Agent, Phase.Report, _reported);
    }

    private Communicator Close(int[] roll)
    {
        Neighbour[] children =
        [
            .. _contacts.Values.Where(contact => contact.IsChild).Select(contact => contact.Agent).OrderBy(child => child.Rank),
        ];
        Array.ForEach(children, child => Send(child, Phase.Close, roll));
        _isClosed = true;
        return new(session, new(number, _wave.Tag), _parent?.Agent, children, new(roll), this);
    }

    private void Send(Neighbour receiver, Phase phase, int[] ranks)
    {
        var entry = new Entry(new(number, _wave.Tag), presence.Own.Life, _call, phase, receiver == _parent?.Agent ? (byte)1 : (byte)0);
        session.Send(receiver.Rank, FrameKind.Present, entry, MemoryMarshal.AsBytes(ranks.AsSpan()));
    }

    private void ReadEntries()
    {
        // A closed roll takes nobody more, or one who comes late could part those who have the result from those who await it.
        foreach (var agent in session.Contacts.Where(agent => agent.CollectiveFrames.Count > 0).ToList())
        {
            foreach (var frame in agent.CollectiveFrames.FindAll(frame => frame.Kind == FrameKind.Present && frame.Holds<Entry>()))
            {
                var entry = frame.Prefix<Entry>();
                bool counts = _isClosed ? _roll!.Contains(agent.Rank) : MayCome(agent);
                if (!counts || entry.Tag.Collective != number || entry.Life != agent.Pulse.Life)
                    continue;
                agent.CollectiveFrames.Remove(frame);
                Read(entry, MemoryMarshal.Cast<byte, int>(frame.After<Entry>().Span).ToArray(), agent);
                frame.Release();
            }
        }
    }

    private void Read(Entry entry, int[] ranks, Neighbour from)
    {
        var wave = Wave.Of(entry.Tag.Item);
        var contact = _contacts.GetValueOrDefault(from) is { } known && known.Life == entry.Life ? known : null;
        if (entry.Call != _call)
            _inOtherCalls.Add(from);
        else if (entry.Phase == Phase.Call)
            ReadCall(wave, isChild: entry.IsToParent == 1, from, contact);
        else if (wave != _wave || contact is null || !Array.TrueForAll(ranks, rank => (uint)rank < session.Settings.Topology.Agents))
            return;
        else if (entry.Phase == Phase.Report && contact.IsChild)
            contact.Below = ranks;
        else if (entry.Phase == Phase.Close && contact == _parent && ranks.Contains(session.Rank))
            _roll = ranks;
    }

    private void ReadCall(Wave wave, bool isChild, Neighbour from, Contact? contact)
    {
        if (wave.IsBetterThan(_wave))
        {
            Enter(wave, from);
        }
        else if (_reported is null || (wave == _wave && !isChild))
        {
            contact = Invite(from);
            if (wave == _wave)
            {
                contact.HasAnswered = true;
                contact.IsChild = isChild;
            }
        }
        else if (!_isClosed && contact?.HasAnswered != true)
        {
            // It would belong below this agent, which has already reported.
            StartOver();
        }
    }

    private readonly record struct Wave(ushort Attempt, ushort Root)
    {
        /// <summary>It leaves the low half for the numbers of the collective call's reductions.</summary>
        public long Tag => ((long)Attempt << 48) | ((long)Root << 32);

        public static Wave Of(long tag) => new((ushort)(tag >> 48), (ushort)(tag >> 32));

        public bool IsBetterThan(Wave other) => Attempt != other.Attempt ? Attempt > other.Attempt : Root < other.Root;
    }

    /// <summary>A Present frame is this, then any ranks.</summary>
    [StructLayout(LayoutKind.Sequential, Pack = 1)]
    private readonly record struct Entry(CollectiveTag Tag, uint Life, uint Call, Phase Phase, byte IsToParent);

    /// <summary>An agent that has been told of the current wave.</summary>
    private sealed class Contact(Neighbour agent, uint life)
    {
        public Neighbour Agent => agent;

        public uint Life => life;

        public bool HasAnswered { get; set; }

        public bool IsChild { get; set; }

        /// <summary>What it has reported, if it is a child.</summary>
        public int[]? Below { get; set; }

        public int Round { get; set; }

        /// <summary>When it reached that round.</summary>
        public TimeSpan Since { get; set; }
    }
}
