using System.Numerics.Tensors;

namespace TorchAdmm;

/// <summary>
/// Measures how an optimizer answers a gradient, by watching what it does to a few entries of one parameter.
/// It needs nothing of the optimizer but its learning rate.
/// </summary>
internal sealed unsafe class OptimizerProbe
{
    private const int MostEntries = 256;

    /// <summary>Gradients and steps are averaged over about as many steps as the correction takes to grow.</summary>
    private const double SteadyMemory = 0.95;

    /// <summary>The weight of the past, for each step, in the results.</summary>
    private const double Memory = 0.97;

    private readonly BoundParameter _bound;
    private readonly long[] _places;
    private readonly double[] _weights;
    private readonly double[] _movedWeights;
    private readonly double[] _gradients;
    private readonly Entry[] _entries;
    private StepFit _fit;

    /// <summary>Once a normalising optimizer has settled on gradients of an even size, it is nearly linear. Its first step never is.</summary>
    private bool _normalisedAtFirst;
    private double _steadyGradient;
    private double _steadyStep;

    public OptimizerProbe(BoundParameter bound)
    {
        _bound = bound;

        // One place at random from each of so many stretches, since even spacing could keep to one column.
        int count = Math.Min(MostEntries, bound.Length);
        var random = RandomStream.For(seed: 0, Purpose.Survey);
        long StartOf(long stretch) => stretch * bound.Length / count;
        _places = [.. Enumerable.Range(0, count).Select(i => StartOf(i) + random.NextBelow((int)(StartOf(i + 1) - StartOf(i))))];
        _weights = new double[count];
        _movedWeights = new double[count];
        _gradients = new double[count];
        _entries = new Entry[count];
    }

    public double Momentum => _fit.Momentum;

    public bool Normalises => _normalisedAtFirst || !_fit.IsLinear;

    public bool Maximizes => _fit.Climbs;

    /// <summary>The steady gradient that would move a weight by the learning rate in each step. It is 0 until one has moved.</summary>
    public double GradientOfUnitStep => _steadyStep > 0 ? _steadyGradient / _steadyStep : 0;

    /// <summary>Notes the weights, and the gradient that the optimizer will see.</summary>
    public void BeforeStep()
    {
        ReadWeights(_weights);
        _bound.TryFindGradient(out void* gradient);
        if (gradient is not null)
        {
            Read(gradient, _gradients);
            return;
        }

        using var scope = torch.NewDisposeScope();
        Read(_bound.Parameter.grad!, _gradients);
    }

    public void AfterStep(double rate)
    {
        if (!(rate > 0))
            return;
        ReadWeights(_movedWeights);
        _fit.Fade(Memory);
        double squaresOfGradients = 0;
        double squaresOfSteps = 0;
        for (int i = 0; i < _entries.Length; i++)
        {
            ref var entry = ref _entries[i];
            double step = _movedWeights[i] - _weights[i];
            _fit.Add(rate * entry.LastStep, rate * _gradients[i], rate * entry.LastGradient, rate * _weights[i], step);
            entry.LastStep = step / rate;
            entry.LastGradient = _gradients[i];
            entry.SteadyStep = double.Lerp(entry.LastStep, entry.SteadyStep, SteadyMemory);
            entry.SteadyGradient = double.Lerp(entry.LastGradient, entry.SteadyGradient, SteadyMemory);
            squaresOfGradients += entry.SteadyGradient * entry.SteadyGradient;
            squaresOfSteps += entry.SteadyStep * entry.SteadyStep;
        }

        if (_steadyStep == 0 && squaresOfSteps > 0)
            _normalisedAtFirst = !_fit.IsLinear && StepIsClearOfRounding();
        _steadyGradient = Memory * _steadyGradient + Math.Sqrt(squaresOfGradients);
        _steadyStep = Memory * _steadyStep + Math.Sqrt(squaresOfSteps);
    }

    public void Persist(StateArchive archive)
    {
        archive.Values(_entries.AsSpan());
        archive.Value(ref _fit);
        archive.Value(ref _normalisedAtFirst);
        archive.Value(ref _steadyGradient);
        archive.Value(ref _steadyStep);
    }

    private bool StepIsClearOfRounding()
    {
        double rounding = torch.finfo(_bound.Parameter.dtype).eps * TensorPrimitives.Norm<double>(_weights);
        return TensorPrimitives.Distance<double>(_weights, _movedWeights) > 30 * rounding;
    }

    private void ReadWeights(double[] values)
    {
        if (_bound.IsStaged)
            Read(_bound.Parameter, values);
        else
            Read(_bound.Parameter.Address(), values);
    }

    private void Read(void* array, double[] values)
    {
        bool isDouble = _bound.WorkingType == ScalarType.Float64;
        for (int i = 0; i < values.Length; i++)
            values[i] = isDouble ? ((double*)array)[_places[i]] : ((float*)array)[_places[i]];
    }

    private void Read(Tensor tensor, double[] values)
    {
        using var scope = torch.NewDisposeScope();
        var dense = tensor.is_sparse ? tensor.to_dense() : tensor;
        dense.detach().reshape(-1).index_select(0, torch.tensor(_places, device: tensor.device)).Read(0, values);
    }

    /// <summary>Steps are divided by the learning rate.</summary>
    private struct Entry
    {
        public double LastStep;
        public double LastGradient;
        public double SteadyStep;
        public double SteadyGradient;
    }
}
