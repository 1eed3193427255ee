using System.Numerics.Tensors;
using TorchSharp.Modules;
using static TorchAdmm.Stacking;

namespace TorchAdmm;

/// <summary>
/// Several agents' stacks of linear layers as one batched model. For small models the cost of autograd is the number of calls,
/// not the arithmetic. The losses are summed, and since no agent's depends on another's weights, each gets its own gradient.
/// </summary>
internal sealed class StackedModels : ILossSource, IDisposable
{
    private readonly Replica[] _replicas;
    private readonly Objective _objective;
    private readonly Model[] _layers;
    private readonly Parameter[][] _parametersOf;
    private readonly Tensor[] _stacked;
    private readonly Tensor[] _gradients;
    private readonly Tensor _agentWeights;
    private readonly Tensor _one;
    private readonly Scalar _unit = 1.0;

    /// <summary>Each penalty on each stack, with the gradient of the total by its terms. x² / (1 + x²) counts as −1 / (1 + x²).</summary>
    private readonly (Penalty Penalty, Tensor Stack, Tensor Weight)[] _penalties;
    private readonly Dataset _pooled;
    private readonly int[] _firstRowOf;
    private readonly bool _isDouble;
    private Rows? _everyRow;

    public StackedModels(Replica[] replicas)
    {
        using var scope = torch.NewDisposeScope();
        _replicas = replicas;
        _objective = DataOf(replicas[0]).Objective;
        _layers = Layers(replicas[0].Model);
        _parametersOf = [.. replicas.Select(replica => ParametersOf(replica.Model))];
        _stacked = [.. _parametersOf[0].Select(like => torch.zeros([replicas.Length, .. like.shape], like.dtype, requires_grad: true))];
        _gradients = [.. _stacked.Select(stack => stack.grad = torch.zeros_like(stack))];
        foreach (var (agent, parameters) in _parametersOf.Index())
        {
            foreach (var (parameter, gradients) in parameters.Zip(_gradients))
                parameter.grad = gradients[agent];
        }

        _agentWeights = torch.tensor(replicas.Select(replica => replica.Weight).ToArray()).to(_stacked[0].dtype);
        _isDouble = _agentWeights.dtype == ScalarType.Float64;
        _one = torch.ones([1], _agentWeights.dtype);
        _penalties =
        [
            .. from penalty in _objective.Penalties
            from stack in _stacked
            let ofAgent = _agentWeights * (penalty.Bounded ? -penalty.Weight : penalty.Weight)
            select (penalty, stack, ofAgent.repeat_interleave(stack.numel() / replicas.Length).view(stack.shape)),
        ];
        scope.Detach(Owned);

        Tensor Pool(Func<Dataset, Tensor> part) => torch.cat([.. replicas.Select(replica => part(DataOf(replica).Shard))]);
        _pooled = new(
            Pool(shard => shard.Features),
            Pool(shard => shard.Labels),
            Pool(shard => shard.Weights?.to(_agentWeights.dtype) ?? torch.ones(shard.Rows, _agentWeights.dtype))
        );
        _firstRowOf = new int[replicas.Length];
        for (int agent = 1; agent < replicas.Length; agent++)
            _firstRowOf[agent] = _firstRowOf[agent - 1] + DataOf(replicas[agent - 1]).Shard.Rows;
        IsFullBatch = Array.TrueForAll(replicas, replica => DataOf(replica).Sampler.IsWhole);
    }

    public IReadOnlyList<Replica> Replicas => _replicas;

    public bool IsFullBatch { get; }

    private Tensor[] Owned => [.. _stacked, .. _gradients, _agentWeights, _one, .. _penalties.Select(entry => entry.Weight)];

    /// <summary>Each agent's gradients are views of the stack's, so a backward pass leaves them in its own parameters.</summary>
    public LossTerms Forward(int round)
    {
        Load(agent => _parametersOf[agent]);
        foreach (var gradient in _gradients)
            gradient.bytes.Clear();

        // Nobody needs the sum, so its terms are given their weights as gradients, which saves a third of the calls.
        var rows = IsFullBatch ? EveryRow() : Gather(round);
        var perRow = _objective.Rows!.PerRow(Output(rows), rows.Targets);
        if (_isDouble)
            ReportLosses<double>(perRow, rows.Weights);
        else
            ReportLosses<float>(perRow, rows.Weights);

        List<Tensor> terms = [perRow];
        List<Tensor> weights = [rows.Weights];
        foreach (var (penalty, stack, weight) in _penalties)
        {
            terms.Add(penalty.Bounded ? _one.addcmul(stack, stack, _unit).reciprocal() : stack * stack);
            weights.Add(weight);
        }

        return new(terms, weights);
    }

    /// <summary>Adds every agent's loss, gradient and hits on all its rows at one model. Only for full batches.</summary>
    public void Measure(Model mean, MetricSums sums, Span<double> gradient)
    {
        using var scope = torch.NewDisposeScope();
        using var recording = torch.enable_grad();
        var parameters = ParametersOf(mean);
        Load(_ => parameters);
        var rows = EveryRow();
        var (total, output) = Loss(rows);
        sums.Loss += total.ToDouble();
        if (!gradient.IsEmpty)
            MetricSums.AddGradient(BatchGradient.ForMeasuring(total, _stacked).Select(stack => stack.sum(dim: 0)), gradient);
        if (Accuracy.Hits(output, rows.Labels, _objective) is { } hits)
            sums.Add(MetricSums.TrainAccuracy, hits.logical_and(rows.IsReal).sum().ToDouble(), _pooled.Rows);
    }

    public void Dispose()
    {
        Array.ForEach(Owned, tensor => tensor.Dispose());
        _unit.Dispose();
        _pooled.Dispose();
        Array.ForEach(_everyRow?.Tensors ?? [], tensor => tensor.Dispose());
    }

    /// <summary>The rows' terms lie agent by agent. Reading them in place costs no call to torch.</summary>
    private unsafe void ReportLosses<T>(Tensor perRow, Tensor weights)
        where T : unmanaged, System.Numerics.INumberBase<T>
    {
        int rows = (int)perRow.numel() / _replicas.Length;
        T* terms = (T*)perRow.Address();
        T* shares = (T*)weights.Address();
        for (int agent = 0; agent < _replicas.Length; agent++)
        {
            T loss = TensorPrimitives.Dot(new ReadOnlySpan<T>(terms + agent * rows, rows), new(shares + agent * rows, rows));
            _replicas[agent].BatchLosses.Add(double.CreateTruncating(loss));
        }
    }

    private unsafe void Load(Func<int, Parameter[]> parametersOf)
    {
        for (int i = 0; i < _stacked.Length; i++)
        {
            var stack = _stacked[i].bytes;
            for (int agent = 0, size = stack.Length / _replicas.Length; agent < _replicas.Length; agent++)
                new ReadOnlySpan<byte>(parametersOf(agent)[i].Address(), size).CopyTo(stack[(agent * size)..]);
        }
    }

    private Rows EveryRow()
    {
        _everyRow ??= Gather(round: 0);
        Array.ForEach(_everyRow.Tensors, tensor => tensor.DetachFromDisposeScope());
        return _everyRow;
    }

    // A shorter batch is padded with copies of its first row, which get no weight.
    private Rows Gather(int round)
    {
        int agents = _replicas.Length;
        int size = _replicas.Max(replica => DataOf(replica).Sampler.Size);
        long[] picked = new long[agents * size];
        bool[] isReal = new bool[picked.Length];
        for (int agent = 0; agent < agents; agent++)
        {
            long[] rows = DataOf(_replicas[agent]).Sampler.RowsOf(round);
            for (int i = 0; i < size; i++)
            {
                isReal[agent * size + i] = i < rows.Length;
                picked[agent * size + i] = _firstRowOf[agent] + rows[i < rows.Length ? i : 0];
            }
        }

        var batch = _pooled.Select(picked);
        var real = torch.tensor(isReal);
        var weights = RowLoss.Normalise((batch.Weights! * real).view(agents, size)) * _agentWeights.unsqueeze(1);
        var outputShape = torch.empty([picked.Length, _layers.OfType<Linear>().Last().weight.size(0)], _agentWeights.dtype);
        var features = batch.Features.view(agents, size, -1).transpose(1, 2);
        return new(
            IsFullBatch ? features.contiguous() : features,
            batch.Labels,
            _objective.Rows!.Prepare(batch.Labels, outputShape),
            weights.view(-1),
            real
        );
    }

    private Tensor Output(Rows rows)
    {
        // Rows run along the last dimension, so that each weight's gradient comes out in the weight's own layout.
        var activations = rows.Features;
        int next = 0;
        foreach (var layer in _layers)
        {
            if (layer is not Linear linear)
            {
                activations = layer.call(ReferenceEquals(activations, rows.Features) ? activations.clone() : activations);
                continue;
            }

            activations = _stacked[next++].bmm(activations);
            activations = linear.bias is null ? activations : activations + _stacked[next++].unsqueeze(2);
        }

        long outputs = activations.size(1);
        return (outputs == 1 ? activations : activations.transpose(1, 2)).reshape(-1, outputs);
    }

    private (Tensor Total, Tensor Output) Loss(Rows rows)
    {
        var output = Output(rows);
        var total = _objective.Rows!.PerRow(output, rows.Targets).dot(rows.Weights);
        bool weighted = Array.Exists(_replicas, replica => replica.Weight != 1);
        foreach (var penalty in _objective.Penalties)
        {
            foreach (var terms in _stacked.Select(penalty.Terms))
                total = penalty.AddTo(total, weighted ? terms.flatten(1).sum(dim: 1).dot(_agentWeights) : terms.sum());
        }

        return (total, output);
    }

    private sealed record Rows(Tensor Features, Tensor Labels, Tensor Targets, Tensor Weights, Tensor IsReal)
    {
        public Tensor[] Tensors { get; } = [Features, Labels, Targets, Weights, IsReal];
    }
}
