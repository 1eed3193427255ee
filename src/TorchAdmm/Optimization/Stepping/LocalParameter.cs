namespace TorchAdmm;

/// <summary>One parameter under a local optimizer. It has the rule damp and correct each gradient, and sums up the steps for the rule.</summary>
/// <param name="bound">The parameter.</param>
/// <param name="segment">Its place among the rule's segments.</param>
/// <param name="rule">The rule.</param>
internal sealed unsafe class LocalParameter(BoundParameter bound, int segment, ILocalRule rule) : IDisposable
{
    /// <summary>The weight of the past, for each step, in the running average of the gradient's square.</summary>
    private const double Memory = 0.99;

    /// <summary>Handles the gradient whenever it has no address.</summary>
    private readonly TensorGradient _asTensor = new(bound, segment);
    private readonly IGradientShaper? _shaper = rule as IGradientShaper;

    /// <summary>Only for an optimizer that has no formula, under a rule that adapts.</summary>
    private OptimizerProbe? _probe;
    private StepSums _sums;
    private void* _gradient;
    private double _squares;

    /// <summary>Whether the optimizer has stepped it in this round.</summary>
    private bool _wasStepped;

    /// <summary>The share of the gradient's square that damping left, when the rule last saw one.</summary>
    private double _leftByDamping = 1;

    public string Name => bound.Name;

    /// <summary>Null if the optimizer does not hold it.</summary>
    public OptimizerGroup? Group { get; set; }

    public bool HasGradient { get; private set; }

    /// <summary>Whether its gradient is absent or zero, or on a device that has not been asked.</summary>
    public bool IsUnused => _squares == 0;

    private bool IsDouble => bound.WorkingType == ScalarType.Float64;

    /// <summary>Returns false if the gradient is not finite.</summary>
    /// <param name="mustKnow">Whether to wait for a device's answer. If not, <see cref="TryReportWork"/> finds out.</param>
    public bool TryMeasureGradient(bool mustKnow)
    {
        HasGradient = bound.TryFindGradient(out _gradient);
        _squares =
            !HasGradient ? 0
            : _gradient is null ? _asTensor.MeasureSquares(mustKnow)
            : IsDouble ? VectorMath.Squares<double>(new(_gradient, bound.Length))
            : VectorMath.Squares<float>(new(_gradient, bound.Length));
        return double.IsFinite(_squares);
    }

    /// <summary>Notes the step that the optimizer is about to take, and damps and corrects its gradient.</summary>
    /// <param name="round">The round.</param>
    /// <param name="exchanges">Whether it ends in an exchange.</param>
    public void PrepareStep(int round, bool exchanges)
    {
        _wasStepped = HasGradient && Group is not null;
        if (!HasGradient || Group is null)
            return;
        var traits = Group.Traits;
        NoteStep(Group.LearningRate, traits);

        bool maximizes = traits.Maximizes ?? (_probe?.Maximizes == true);
        double sign = maximizes ? -1 : 1;
        if (_shaper is not null)
            Damp(_shaper, round, exchanges, decay: sign * traits.WeightDecay);
        if (rule.CorrectsGradients)
            Correct(sign);
        if (_gradient is not null && (_shaper is not null || rule.CorrectsGradients))
            bound.Parameter.MarkGradientChanged();

        if (_shaper is not null && !Group.HasFormula)
            _probe ??= new(bound);
        _probe?.BeforeStep();
    }

    public void AfterStep()
    {
        if (_wasStepped)
            _probe?.AfterStep(Group!.LearningRate);
    }

    /// <summary>Tells the rule of the steps since the last exchange. Returns false if a gradient among them was not finite.</summary>
    public bool TryReportWork()
    {
        double undamped = _sums.Squares + _asTensor.SquaresOnDevice;
        double squares = _leftByDamping * undamped;
        if (!double.IsFinite(squares))
            return false;

        double kept = Math.Pow(Memory, _sums.Gradients);
        double average = kept * _sums.AverageSquare + (1 - kept) * squares / Math.Max(1, _sums.Gradients) / bound.Length;
        double weight = kept * _sums.WeightOfAverage + (1 - kept);
        rule.Work[segment] = Work(typicalGradient: Math.Sqrt(average / weight)) with
        {
            GradientSquares = undamped / Math.Max(1, _sums.Gradients),
        };
        _sums = new()
        {
            AverageSquare = average,
            WeightOfAverage = weight,
            PeakRate = _sums.PeakRate,
            AllGradients = _sums.AllGradients,
        };
        _asTensor.Dispose();
        return true;
    }

    /// <summary>If the optimizer has just stepped it in place, autograd knows of a change already.</summary>
    public void WriteBack()
    {
        if (!_wasStepped || bound.IsStaged || bound.Aliases.Count > 0)
            bound.WriteBack(gradientToo: false);
    }

    public void GoWithoutStep() => _wasStepped = false;

    public void ForgetCorrection() => _asTensor.Forget();

    public void Persist(StateArchive archive)
    {
        archive.Value(ref _sums);
        double onDevice = archive.Exchange(_asTensor.SquaresOnDevice);
        if (archive.Restoring)
        {
            _asTensor.Forget();
            _asTensor.SquaresOnDevice = onDevice;
        }

        if (_shaper is null)
            return;
        archive.Value(ref _leftByDamping);
        _probe = archive.Optional(_probe, () => new(bound));
        _probe?.Persist(archive);
    }

    public void Dispose() => _asTensor.Dispose();

    private void NoteStep(double rate, OptimizerTraits traits)
    {
        _sums.Gradients++;
        _sums.AllGradients++;
        _sums.Squares += _squares;
        _sums.Steps += rate > 0 ? 1 : 0;
        _sums.PeakRate = Math.Max(_sums.PeakRate, rate);
        _sums.Decay += (1 - _sums.Decay) * (traits.DecoupledWeightDecay * rate);
    }

    // Weight decay that the optimizer adds to the gradient must be damped with it, or it would outweigh the gradient there.
    private void Damp(IGradientShaper shaper, int round, bool exchanges, double decay)
    {
        if (_gradient is not null && (decay == 0 || !bound.IsStaged))
        {
            AddWeights(decay);
            _leftByDamping = shaper.Shape(round, segment, _gradient);
            AddWeights(-decay);
        }
        else if (exchanges)
        {
            _leftByDamping = _asTensor.DampOnHost(shaper, round, decay);
        }
        else
        {
            _asTensor.Damp(shaper, decay);
        }
    }

    private void Correct(double sign)
    {
        if (_gradient is null)
            _asTensor.Correct(rule, sign);
        else
            rule.CorrectGradient(segment, _gradient, sign);
    }

    private LocalWork Work(double typicalGradient)
    {
        if (Group is null)
            return default;
        var traits = Group.Traits;
        double gradientOfUnitStep = _probe?.GradientOfUnitStep ?? Group.GradientOfUnitStep(typicalGradient, _sums.AllGradients);

        // By the highest rate, so that the correction's effect on the weights fades as the schedule does.
        double stiffness = _sums.PeakRate > 0 ? gradientOfUnitStep / _sums.PeakRate : 0;
        double momentum = traits.Momentum ?? _probe?.Momentum ?? Group.Momentum;
        bool normalises = traits.Normalises ?? _probe?.Normalises ?? Group.Normalises;
        return new(_sums.Steps, momentum, stiffness, _sums.Decay, normalises)
        {
            TypicalStep = stiffness > 0 ? typicalGradient / stiffness : 0,
            ShareOfPeakRate = _sums.PeakRate > 0 ? Math.Clamp(Group.LearningRate / _sums.PeakRate, 0, 1) : 0,
        };
    }

    private void AddWeights(double factor)
    {
        if (factor == 0)
            return;
        if (IsDouble)
            new Span<double>(_gradient, bound.Length).AddScaled(factor, new(bound.Parameter.Address(), bound.Length));
        else
            new Span<float>(_gradient, bound.Length).AddScaled((float)factor, new(bound.Parameter.Address(), bound.Length));
    }

    /// <summary>The first four count from the last exchange, and the others from the start. It is saved as it stands.</summary>
    private struct StepSums
    {
        public int Gradients;
        public int Steps;
        public double Squares;
        public double Decay;
        public double AverageSquare;
        public double WeightOfAverage;
        public double PeakRate;
        public long AllGradients;
    }
}
