namespace TorchAdmm;

/// <summary>Rounds before which all synchronous agents are to do something. Each must be far enough ahead for word of it to reach them.</summary>
internal sealed class AgreedRounds(Session session)
{
    public int Pause { get; private set; } = int.MaxValue;

    /// <summary>The latest round that is to be saved. Only one agent sets it, and only after the last one has come.</summary>
    public int Checkpoint { get; private set; } = -1;

    public void RequestPause(int round)
    {
        if (round < Pause)
            Spread(FrameKind.Pause, Pause = round);
    }

    public void RequestCheckpoint(int round)
    {
        if (round > Checkpoint)
            Spread(FrameKind.Save, Checkpoint = round);
    }

    private void Spread(FrameKind kind, int round)
    {
        foreach (var neighbour in session.Neighbours)
            session.Send(neighbour.Rank, kind, round, []);
    }
}
