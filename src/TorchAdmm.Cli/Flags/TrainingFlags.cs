using System.CommandLine;

namespace TorchAdmm.Cli;

/// <summary>How the agents train, apart from the algorithm and compressor, of which a comparison takes several.</summary>
internal sealed class TrainingFlags : FlagSet
{
    private const int NetworkDamping = 8;

    private readonly Option<double?> _lr;
    private readonly Option<double?> _gamma;
    private readonly Option<double?> _rho;
    private readonly Option<double?> _alpha;
    private readonly Option<double?> _beta;
    private readonly Option<double?> _eta;
    private readonly Option<double?> _phi;
    private readonly Option<double?> _momentum;
    private readonly Option<double?> _weightDecay;
    private readonly Option<double?> _maxGradientNorm;
    private readonly Option<double?> _noise;
    private readonly Option<int?> _threads;
    private readonly Option<int?> _measureEvery;
    private readonly Option<int?> _warmUp;
    private readonly Option<int?> _damping;
    private readonly Option<string?> _batch;
    private readonly Option<ValuePrecision?> _values;
    private readonly Option<Schedule?> _schedule;
    private readonly Option<Answer?> _adam;
    private readonly Option<Answer?> _halfLinks;
    private readonly Option<Answer?> _byRows;
    private readonly Option<Answer?> _senderKnows;
    private readonly Option<bool> _tune;
    private readonly Option<bool> _noBatching;
    private readonly Option<bool> _sendValues;
    private readonly Option<Answer?> _guard;
    private readonly Option<bool> _skip;
    private readonly LengthFlags _length;
    private readonly LocalStepFlags _local;
    private readonly FaultFlags _faults;

    public TrainingFlags(Command command)
        : base(command)
    {
        _values = Choice(
            "--values",
            $"Bits for each value of a sparse message. [exact for rand; for top {Specs.DefaultsByRule(rule => (int)rule.TopKValues)}; "
                + $"{(int)Rules.Of(Algorithm.Catg).WithLocalOptimizer.TopKValues} for catg with --local-optimizer]",
            ("exact", ValuePrecision.Exact),
            ("16", ValuePrecision.Bits16),
            ("8", ValuePrecision.Bits8),
            ("4", ValuePrecision.Bits4),
            ("2", ValuePrecision.Bits2),
            ("1", ValuePrecision.Bits1)
        );
        _local = new(command);
        _tune = Switch(
            "--tune",
            "Choose --lr or --outer-lr, --gamma and --rho, where they are not given, by pilot runs on the training rows."
        );
        _lr = Number("--lr", "The learning rate, the paper's gamma times delta. [automatic]");
        _gamma = Number("--gamma", "The consensus step, in (0, 1]. [automatic]");
        _rho = Number("--rho", "The ADMM penalty, above 0. [automatic]");
        _alpha = Number("--alpha", "The ADMM relaxation, in (0, 1]. [automatic]");
        _beta = Number("--beta", "cpp's consensus step for the weights. [0.1]");
        _eta = Number("--eta", "How fast cpp's public estimate moves. [0.1]");
        _phi = Number("--phi", "How fast cgt's public estimates move. [0.1]");
        _momentum = Number("--momentum", "The weight of the past in the tracked gradient, in [0, 1). [automatic]");
        _weightDecay = Number("--weight-decay", "Adds this times the weights to the gradient. [0]");
        _maxGradientNorm = Number("--max-grad-norm", "Scales an agent's gradient down to this norm where it is longer. [no limit]");
        _damping = Whole(
            "--damping",
            "Shorten the step along this many sharp directions of each weight matrix. "
                + "[4 with --local-optimizer; 8 for a multiclass network on minibatches; else 0]"
        );
        _adam = Choice("--optimizer", "What the tracked gradient drives. [sgd]", ("sgd", Answer.No), ("adam", Answer.Yes));
        _schedule = Choice(
            "--schedule",
            "How the learning rate changes. [cosine]",
            ("constant", Schedule.Constant),
            ("cosine", Schedule.Cosine)
        );
        _warmUp = Whole("--warm-up", "Rounds over which the learning rate rises at the start. [0]");
        _batch = Text("--batch", "N|full", "Rows an agent uses a round. [32; under --epsilon 4% of them]");
        _length = new(command);
        _measureEvery = Whole("--measure-every", "Rounds between measurements of all the rows and the gradient. [up to 40 quick ones]");
        _byRows = Choice(
            "--weighting",
            "What counts equally in the objective. [agents; rows under --epsilon]",
            ("agents", Answer.No),
            ("rows", Answer.Yes)
        );
        _threads = Whole("--threads", "Threads to use. [every processor; 1 for one agent of many]");
        _halfLinks = Choice("--link-state", "Bits for each number kept for a neighbour. [exact]", ("exact", Answer.No), ("16", Answer.Yes));
        _noBatching = Switch("--no-batch-agents", "One autograd call an agent, which gives the same bits as separate processes.");
        _guard = Choice(
            "--guard-steps",
            "Whether a step far longer than the neighbours' is shortened, and an agent that keeps taking such steps is stopped. [yes]",
            ("yes", Answer.Yes),
            ("no", Answer.No)
        );
        _skip = Switch("--skip-non-finite", "An agent whose gradient is NaN or infinite skips the round.");
        _sendValues = Switch("--send-values", "Send new values in place of differences, which bounds the effect of noise.");
        _noise = Number("--noise", "The variance of noise on sent numbers.");
        _senderKnows = Choice("--noise-at", "Who sees the noise. [receiver]", ("receiver", Answer.No), ("both", Answer.Yes));
        _faults = new(command);
    }

    public TrainingOptions Options(ParseResult given, ProblemFlags problem, Algorithm algorithm, string? compressor)
    {
        bool paper = problem.IsPaper(given);
        var start = paper ? PaperTask.Options : new();

        // The paper's steps would keep tuning, or a local optimizer's defaults, from choosing their own.
        if ((paper && Tunes(given)) || _local.NamesOptimizer(given))
            start = PaperTask.WithoutSteps(start);
        bool adam = given.Says(_adam) == true;
        double? rate = given.GetValue(_lr);
        Require.Positive(rate, "LearningRate");
        var options = start with
        {
            Algorithm = algorithm,
            LearningRate = adam ? null : rate ?? start.LearningRate,
            InnerOptimizer = adam ? model => torch.optim.Adam(model.parameters(), rate ?? LocalStepFlags.AdamRate) : null,
            Gamma = given.GetValue(_gamma) ?? start.Gamma,
            Rho = given.GetValue(_rho) ?? start.Rho,
            Alpha = given.GetValue(_alpha) ?? start.Alpha,
            Beta = given.GetValue(_beta) ?? start.Beta,
            Eta = given.GetValue(_eta) ?? start.Eta,
            Phi = given.GetValue(_phi) ?? start.Phi,
            Momentum = given.GetValue(_momentum) ?? start.Momentum,
            WeightDecay = given.GetValue(_weightDecay) ?? 0,
            MaxGradientNorm = given.GetValue(_maxGradientNorm),
            Schedule = given.GetValue(_schedule) ?? start.Schedule,
            WarmUpRounds = given.GetValue(_warmUp) ?? 0,
            MeasureEvery = given.GetValue(_measureEvery) ?? start.MeasureEvery,
            WeightByRows = given.Says(_byRows) == true,
            Threads = given.GetValue(_threads),
            BatchAgents = !given.GetValue(_noBatching),
            GuardSteps = given.Says(_guard) ?? true,
            SkipNonFiniteGradients = given.GetValue(_skip),
            HalfPrecisionLinks = given.Says(_halfLinks) == true,
            SendValues = given.GetValue(_sendValues),
            Noise = given.GetValue(_noise) is { } variance and not 0 ? new(variance, given.Says(_senderKnows) == true) : null,
            Faults = _faults.Faults(given),
        };
        if (given.GetValue(_batch) is { } batch)
            options = options with { BatchSize = batch == "full" ? TrainingOptions.FullBatch : Values.Whole(batch, _batch.Name) };
        options = given.GetValue(_damping) is { } directions ? options with { DampedDirections = directions } : options;
        options = _local.Apply(given, _length.Apply(given, options), rate, given.GetValue(_momentum), given.GetValue(_weightDecay));
        if (!paper && PrefersLocalAdam(given, problem.Model(given), algorithm))
            options = options with { LocalOptimizer = LocalStepFlags.ConvolutionalAdam };
        return options with { Compressor = ChooseCompressor(given, paper, options, compressor) };
    }

    public bool Tunes(ParseResult given) => given.GetValue(_tune);

    /// <summary>Under privacy a small site's gradient is mostly noise, so there rows count equally by default.</summary>
    public TrainingOptions WithPrivacy(ParseResult given, TrainingOptions options, PrivacyOptions? privacy)
    {
        if (privacy is null)
            return options;
        options = options with { Privacy = privacy, WeightByRows = given.Says(_byRows) ?? true };
        if (Tunes(given))
            PrivateRun.RefuseUnderPrivacy(options, _tune.Name);

        // On noisy gradients even cnn:group does better with SGD than with its default Adam.
        bool hasDefaultAdam = options.LocalOptimizer == LocalStepFlags.ConvolutionalAdam;
        return PrivateSgd.WhereItSuits(hasDefaultAdam ? options with { LocalOptimizer = null } : options);
    }

    /// <summary>Adds the weight decay, the early stopping and the damping that suit the problem.</summary>
    public TrainingOptions WithDefaults(ParseResult given, Problem problem, TrainingOptions options, SavedHeader? saved)
    {
        double? decay = DefaultDecay(given, problem, options, saved);
        options = options with { WeightDecay = decay ?? options.WeightDecay };
        options = _length.Settle(given, options, stopsEarly: problem.IsFile && decay is null, saved);
        bool isClassifyingNetwork = problem.Recipe is { Architecture.Kind: "mlp" or "cnn" or "cnn:group", Loss: "cross-entropy" };
        bool descendsOnMinibatches = !options.HasOptimizer && !options.TakesLocalSteps && options.BatchSize != TrainingOptions.FullBatch;
        bool isDamped = options is { GivenDampedDirections: null, Privacy: null } && isClassifyingNetwork && descendsOnMinibatches;
        return isDamped ? options with { DampedDirections = NetworkDamping } : options;
    }

    /// <summary>Completes the options with what depends on the problem: its defaults, and tuning if that was asked for.</summary>
    public (TrainingOptions Options, int TuningRounds) Settle(
        ParseResult given,
        Problem problem,
        TrainingOptions options,
        SavedHeader? saved,
        Terminal terminal,
        CancellationToken cancellationToken
    )
    {
        options = WithDefaults(given, problem, options, saved);
        if (!Tunes(given) || options.Checkpoints is { Resume: true })
            return (options, 0);

        var tuning = problem.Tune(options, cancellationToken);
        terminal.Note($"Tuning: {tuning}");
        return (tuning.Options, tuning.Rounds);
    }

    /// <summary>Refuses --values where nothing would use it.</summary>
    public void RequireValuesApply(ParseResult given, TrainingOptions options)
    {
        if (given.GetValue(_values) is not (null or ValuePrecision.Exact) && options.Compressor is not SparseCompressor)
            throw new ArgumentException(
                $"--values applies to top and rand messages, not to {options.Compressor}. Leave it out, or use quantize:BITS."
            );
    }

    /// <summary>A small table's, unless the user has chosen otherwise. A run that resumes has it only if it began with it.</summary>
    private double? DefaultDecay(ParseResult given, Problem problem, TrainingOptions options, SavedHeader? saved)
    {
        if (given.GetResult(_weightDecay) is not null || options.HasOptimizer)
            return null;
        double? decay = SmallTables.WeightDecay(problem);
        bool applies = saved is null ? LengthFlags.IsOpenEnded(options) : saved.Settings.Number(AgentSettings.WeightDecay) == decay;
        return applies ? decay : null;
    }

    /// <summary>cnn:group trains best under a local Adam, and gets one unless a flag speaks of another kind of descent.</summary>
    private bool PrefersLocalAdam(ParseResult given, string? model, Algorithm algorithm) =>
        model == "cnn:group"
        && Rules.Of(algorithm).Has(Features.RhoAndAlpha)
        && !_local.NamesOptimizer(given)
        && Array.TrueForAll<Option>([_adam, _lr, _momentum, _weightDecay], flag => given.GetResult(flag) is null)
        && !given.GetValue(_sendValues);

    private Compressor? ChooseCompressor(ParseResult given, bool paper, TrainingOptions options, string? text)
    {
        if (text is null && options.TakesLocalSteps && options.Rule.Has(Features.Compressor))
        {
            if (given.GetValue(_values) is not null)
                throw new ArgumentException("With local steps the share that is sent suits the default --values. Give --compressor too.");
            return null;
        }

        if (text is null && !paper && given.GetValue(_values) is null)
            return null;

        text ??=
            !options.Rule.Has(Features.Compressor) ? "none"
            : paper ? "top:1"
            : "top:1%";

        // Top-k's values lie in a narrow range and take few bits well. Rand-k's are spread out.
        bool narrow = text.StartsWith("top", StringComparison.Ordinal) && !paper && !given.GetValue(_sendValues);
        return Specs.ParseCompressor(text, given.GetValue(_values) ?? (narrow ? options.TopKValues() : ValuePrecision.Exact));
    }
}
