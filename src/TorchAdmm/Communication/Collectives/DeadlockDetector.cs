using System.Runtime.InteropServices;
using System.Text;
using static System.FormattableString;

namespace TorchAdmm;

/// <summary>A call of the user's in which an agent waits for others. A Call frame is this, then the call's name.</summary>
/// <param name="Collective">The number of the collective call that it waits in, or −1 if it waits for a step's message.</param>
/// <param name="Message">If so, how many messages it needs the receiver to have sent.</param>
/// <param name="Round">Its round.</param>
/// <param name="StepsForOthers">1 if it takes steps meanwhile for whoever needs them, or else 0.</param>
[StructLayout(LayoutKind.Sequential, Pack = 1)]
internal readonly record struct CallHeader(long Collective, long Message, int Round, byte StepsForOthers);

/// <summary>A call of this agent's or a neighbour's, in one of their sessions.</summary>
internal sealed record Call(Session Session, string Name, CallHeader Header)
{
    public bool IsCollective => Header.Collective >= 0;

    public override string ToString() =>
        (Header.Round == Collectives.AfterTraining ? Name : Invariant($"{Name} at round {Header.Round}"))
        + (Session.Mailbox.Sessions.Count(session => session?.IdleStepper is not null) > 1 ? $" of {Session.Title}" : "");
}

/// <summary>
/// What synchronous neighbours last said they were waiting in. Reliable frames keep their order, so an agent that still lacks a frame
/// from a neighbour who waits for it in turn will never get one. It says so at once, in place of waiting for the timeout.
/// </summary>
internal sealed class DeadlockDetector(Mailbox mailbox)
{
    private const int MaxNameBytes = 64;

    private readonly Dictionary<int, Call> _ofRank = [];

    /// <summary>The collective call that this agent entered last.</summary>
    private Call? _own;

    /// <summary>Whether this agent is in a call that takes steps for others.</summary>
    public bool StepsForOthers { get; set; }

    public static void Announce(Call call, Neighbour to) =>
        call.Session.Send(to.Rank, FrameKind.Call, call.Header, Encoding.UTF8.GetBytes(call.Name));

    public void Enter(Call collective)
    {
        _own = collective;
        foreach (var neighbour in collective.Session.Neighbours)
            Announce(collective, neighbour);
        foreach (var (rank, theirs) in _ofRank)
            RequireSameCollective(rank, theirs);
        collective.Session.ThrowIfFailed();
    }

    public void Accept(Session session, Frame frame, Neighbour from)
    {
        string text = ForeignText.Read(frame.After<CallHeader>().Span, MaxNameBytes);
        var theirs = new Call(session, text, frame.Prefix<CallHeader>());
        _ofRank[from.Rank] = theirs;
        RequireSameCollective(from.Rank, theirs);
    }

    /// <summary>Fails every session if this wait can never end. Call it only when no frame is left to be handled.</summary>
    /// <param name="awaited">The neighbour whose frame is lacking.</param>
    /// <param name="step">This agent's call, if it waits for a step's message. If null, it waits in its last collective call.</param>
    public void RequireHope(Neighbour awaited, Call? step)
    {
        if (mailbox.HasEarlyGreetingFrom(awaited.Rank))
        {
            Fail(awaited.Rank, "the constructor of another optimizer", step ?? _own);
        }
        else if (_ofRank.GetValueOrDefault(awaited.Rank) is { Session.IsClosed: false } theirs)
        {
            bool isStuck = theirs.IsCollective
                ? theirs.Header.Collective > theirs.Session.Collectives.Last && (step is null || theirs.Header.StepsForOthers == 0)
                : step is not null && !StepsForOthers && theirs.Session.Links?.Sent < theirs.Header.Message;
            if (isStuck)
                Fail(awaited.Rank, theirs, step ?? _own);
        }
    }

    private void RequireSameCollective(int rank, Call theirs)
    {
        if (_own?.Session == theirs.Session && _own.Header.Collective == theirs.Header.Collective && _own.Name != theirs.Name)
            Fail(rank, theirs, _own);
    }

    private void Fail(int rank, object theirs, Call? own)
    {
        string reason =
            $"Agent {rank} is in {theirs}, but agent {mailbox.Rank} is in {own?.ToString() ?? "the constructor"}. "
            + "All agents must make the same calls in the same order.";
        mailbox.FailAll(reason);
    }
}
