namespace TorchAdmm;

/// <summary>
/// Joins a rule to its links, and counts the rounds. A step is <see cref="RunStage"/> for each stage, then <see cref="EndRound"/>.
/// </summary>
internal sealed class Agent : IDisposable
{
    private readonly WorkerTeam _team;
    private readonly ByteBuffer[] _messages;

    public Agent(PeerGroup peers, AdmmOptions resolved, ParameterTable table, Description description)
    {
        if (resolved.HalfPrecisionLinks && table.IsDouble)
            throw new ArgumentException("16-bit link state would waste a float64 model's precision. Use float32, or leave it out.");
        Options = resolved;
        _team = new(resolved.Threads ?? 1);
        try
        {
            var setup = Setup(peers.Rank, resolved, table, _team);
            Rule = table.IsDouble ? Rule.Create<double>(resolved.Algorithm, setup) : Rule.Create<float>(resolved.Algorithm, setup);
            if (Rule.MaxMessageBytes > FrameHeader.MaxFrameBytes - 1024)
                throw new ArgumentException(
                    $"A message could reach {ByteSize.Format(Rule.MaxMessageBytes)}, and the limit is 1 GiB. Compress more."
                );
        }
        catch
        {
            _team.Dispose();
            throw;
        }

        Session = new(peers, new(resolved.Topology!, resolved.Timeout, resolved.FaultTolerance, resolved.Logger), description);
        Session.Links = Links = resolved.FaultTolerance is { } tolerance
            ? new TolerantLinks(Session, Rule, tolerance)
            : new SynchronousLinks(Session, Rule, _team);
        _messages = [.. Session.Neighbours.Select(_ => new ByteBuffer())];
    }

    public AdmmOptions Options { get; }

    public Rule Rule { get; }

    public Session Session { get; }

    public Links Links { get; }

    public int Round { get; private set; }

    public bool HasRejoined { get; private set; }

    /// <summary>Why the last step failed, for the neighbours' sake if this agent now leaves.</summary>
    public string? Trouble { get; set; }

    /// <summary>Shakes hands, and starts from rank 0's model, or from a neighbour's if the run is already under way.</summary>
    public void Join(torch.nn.Module model, ParameterTable table)
    {
        if (Session.Handshake.Greet() is { } welcome)
        {
            if (welcome.Length < sizeof(int))
                throw new PeerException("A peer sent a welcome that is cut short.");
            new ModelState(model).FromBytes(welcome[sizeof(int)..]);
            (Round, HasRejoined) = (BitConverter.ToInt32(welcome), true);
            DropLinks();
        }
        else
        {
            new ModelState(model).Align(Session.Collectives.Convene(Round), Session.Rank);
        }

        table.BindWeights();
        Rule.Start();
        Session.Handshake.Complete(() => [.. BitConverter.GetBytes(Round), .. new ModelState(model).ToBytes()]);
        if (HasRejoined)
            Session.Logger.Rejoined(Session.Rank, Round);
        else
            Session.Logger.Joined(Session.Rank, Session.Settings.Topology.Agents);
    }

    public void RunStage(int stage)
    {
        Links.Deliver(Round);
        ClearMessages();
        try
        {
            if (Rule.Step(Round, stage, _messages))
                Links.Post(Round, _messages);
        }
        catch (OverflowException)
        {
            throw Diverged($"The state of agent {Session.Rank} grew beyond 1e15");
        }
    }

    /// <summary>Makes the error to throw, and remembers it for the neighbours.</summary>
    public DivergenceException Diverged(string symptom, string? parameter = null)
    {
        var failure = new DivergenceException(symptom, Round, Session.Rank, parameter);
        Trouble = failure.Message;
        return failure;
    }

    /// <summary>Holds x and z for a round, and still applies what arrives.</summary>
    /// <param name="silently">If false, it sends empty messages, so that nobody waits.</param>
    public void SitOut(bool silently)
    {
        Links.Deliver(Round);
        ClearMessages();
        if (!silently)
            Links.Post(Round, _messages);
    }

    public void EndRound() => Round++;

    public void DropLinks() => (Links as TolerantLinks)?.DropAll();

    public void Persist(StateArchive archive)
    {
        Round = archive.Exchange(Round);
        Links.Persist(archive);
        Rule.Persist(archive);
    }

    public void Dispose()
    {
        Session.Close(
            Trouble is null ? $"left the run at round {Round}. Every agent must call Finish before it leaves." : $"failed: {Trouble}"
        );
        _team.Dispose();
    }

    private static RuleSetup Setup(int rank, AdmmOptions resolved, ParameterTable table, WorkerTeam team) =>
        new()
        {
            Rank = rank,
            Topology = resolved.Topology!,
            Layout = table.Layout,
            Segments = table.Segments,
            Compressor = resolved.Compressor!,
            Team = team,
            Gamma = resolved.Gamma!.Value,
            Rho = resolved.Rho!.Value,
            Alpha = resolved.Alpha!.Value,
            Beta = resolved.Beta,
            Eta = resolved.Eta,
            Phi = resolved.Phi,
            DampedDirections = resolved.DampedDirections,
            Seed = resolved.Seed,
            Noise = resolved.Noise,
            SendValues = resolved.SendValues,
            HalfPrecisionLinks = resolved.HalfPrecisionLinks,
            HandsOverDirection = resolved.HasOptimizer(),
            LocalSteps = resolved.TakesLocalSteps() ? resolved.LocalSteps : null,
            OuterLearningRate = resolved.OuterLearningRate ?? 1,
            OuterMomentum = resolved.OuterMomentum ?? 0,
        };

    private void ClearMessages()
    {
        foreach (var message in _messages)
            message.Clear();
    }
}
