using static TorchSharp.torch.optim.lr_scheduler;

namespace TorchAdmm;

/// <summary>What the built-in loop keeps for one agent: its copy of the model, with its task, optimizer and schedule.</summary>
internal sealed class Replica : ILossSource, IDisposable
{
    private readonly TrainingOptions _options;
    private readonly RandomTurns _inTraining;
    private readonly RandomTurns _inMeasuring;
    private readonly RandomTurns _inScoring;
    private CompressedAdmm? _optimizer;
    private torch.optim.ILearningRateController[] _groups = [];
    private LRScheduler? _scheduler;
    private int _scheduledRound;

    public Replica(int rank, torch.nn.Module model, LocalTask task, TrainingOptions options)
    {
        Rank = rank;
        Model = model;
        Task = task;
        _options = options;
        task.Suit(model);
        bool repeats = options.RepeatableRandomness;
        _inTraining = new(options.Seed, rank, use: 0, trials: repeats ? 8 : 0);
        _inMeasuring = new(options.Seed, rank, use: -1, trials: repeats && task.IsCustom ? 1 : 0);
        _inScoring = new(options.Seed, rank, use: -2, trials: repeats && task.IsCustom ? 1 : 0);
    }

    public int Rank { get; }

    public torch.nn.Module Model { get; }

    public LocalTask Task { get; }

    /// <summary>What its loss is multiplied by.</summary>
    public double Weight { get; init; } = 1;

    /// <summary>Null without privacy.</summary>
    public PrivateSteps? Private { get; set; }

    /// <summary>What it brings to the round whose gradient was last asked for.</summary>
    public Turn Turn => Private?.IsSpent == true ? Turn.Idle : Turn.Training;

    public CompressedAdmm Optimizer => _optimizer!;

    public BatchLosses BatchLosses { get; } = new();

    IReadOnlyList<Replica> ILossSource.Replicas => [this];

    public void Join(PeerGroup peers, AdmmOptions optimizerOptions, Description loop)
    {
        Model.train();
        _optimizer = new(loop, Model, peers, optimizerOptions with { LossWeight = Weight });
        if (_options.Checkpoints is not null)
            _optimizer.Trainee.Held?.RequireSavable();
        _groups = [.. _optimizer.ParamGroups];
        _scheduler = _options.Scheduler?.Invoke(_optimizer);
        if (_scheduler is impl.ReduceLROnPlateau)
            PrivateRun.RefuseUnderPrivacy(_options, nameof(impl.ReduceLROnPlateau));
        if (_scheduler is not null)
            _optimizer.Schedulers.Add(_scheduler);
    }

    public LossTerms Forward(int round)
    {
        _optimizer?.Trainee.ZeroGradients();
        Tensor loss;
        using (_inTraining.Take(round))
            loss = Task.LossOf(Model, round);
        if (!loss.requires_grad)
            throw new InvalidOperationException($"The loss of agent {Rank} does not depend on the model's parameters. Do not detach it.");
        BatchLosses.Add(Weight * loss.ToDouble());
        return new([Weight == 1 ? loss : loss * Weight]);
    }

    /// <summary>Call it inside a dispose scope.</summary>
    public List<Tensor> Gradients() =>
        [.. (_optimizer?.parameters() ?? Model.parameters()).Select(parameter => parameter.grad).OfType<Tensor>()];

    public void Measure(torch.nn.Module model, MetricSums sums, int? batches)
    {
        using (_inMeasuring.Take(Optimizer.Round))
            Task.Measure(model, Weight, sums, batches);
    }

    public void Score(torch.nn.Module model, MetricSums sums, int? part = null)
    {
        using (_inScoring.Take(Optimizer.Round))
            Task.Score(model, sums, part);
    }

    public Validation Validate(torch.nn.Module model)
    {
        using (_inScoring.Take(round: 0))
            return Task.Validate(model);
    }

    public SiteFit? Fit(torch.nn.Module model)
    {
        using (_inScoring.Take(round: 0))
            return Task.Fit(model, Rank);
    }

    /// <summary>Sets the rates for the coming round.</summary>
    public void FollowSchedule(int round)
    {
        if (_scheduler is not null)
        {
            for (; _scheduledRound < round && _scheduler is not impl.ReduceLROnPlateau; _scheduledRound++)
                _scheduler.step();
            return;
        }

        double decay = _options.Schedule == Schedule.Constant ? 1 : (1 + Math.Cos(Math.PI * round / _options.Rounds!.Value)) / 2;
        double factor = round < _options.WarmUpRounds ? (round + 1.0) / _options.WarmUpRounds * decay : decay;
        foreach (var group in _groups)
            group.LearningRate = group.InitialLearningRate * factor;
    }

    public void Hear(Measurement measurement) => (_scheduler as impl.ReduceLROnPlateau)?.step(measurement.TrainLoss);

    public void Persist(StateArchive archive, string source)
    {
        Optimizer.Agent.Links.AwaitInFlight("a checkpoint", Optimizer.Round);
        Optimizer.Archive.Persist(archive, source, withModel: true);
        var mailbox = Optimizer.Agent.Session.Mailbox;
        mailbox.BytesSent = archive.Exchange(mailbox.BytesSent);
        if (_scheduler is not null)
            archive.Value(ref _scheduledRound);
    }

    public void Dispose() => _optimizer?.Dispose();
}
