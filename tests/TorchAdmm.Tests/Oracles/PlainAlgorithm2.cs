namespace TorchAdmm.Tests;

/// <summary>The paper's Algorithms 1 and 2 for a whole network, one line of them a statement, in whole tensors.</summary>
internal sealed class PlainAlgorithm2
{
    private readonly AdmmOptions _options;
    private readonly Func<Tensor, Tensor>? _compress;
    private readonly Tensor[] _x;
    private readonly Tensor[] _u;

    // For the link from agent i to agent j. Each has a row for y and a row for s.
    private readonly Dictionary<(int I, int J), Tensor> _z = [];
    private readonly Dictionary<(int I, int J), Tensor> _m = [];

    /// <param name="options">With every setting given.</param>
    /// <param name="start">The weights of all agents.</param>
    /// <param name="compress">Q, for one vector. Null stands for Algorithm 1.</param>
    public PlainAlgorithm2(AdmmOptions options, Tensor start, Func<Tensor, Tensor>? compress)
    {
        _options = options;
        _compress = compress;
        _x = [.. Agents.Select(_ => start)];
        _u = [.. Agents.Select(_ => torch.zeros_like(start))];
        foreach (var link in Links)
        {
            _z[link] = options.Rho!.Value * torch.stack([start, torch.zeros_like(start)]);
            _m[link] = _z[link];
        }
    }

    public double[] Weights => [.. _x.SelectMany(Toys.Values)];

    private IEnumerable<int> Agents => Enumerable.Range(0, _options.Topology!.Agents);

    private IEnumerable<(int I, int J)> Links => Agents.SelectMany(_options.Topology!.Neighbours, (i, j) => (i, j));

    public void Round(Func<int, Tensor> gradientOf)
    {
        double gamma = _options.Gamma!.Value;
        double rho = _options.Rho!.Value;
        double alpha = _options.Alpha!.Value;
        double mu = _options.Momentum!.Value;
        var wanted = new Dictionary<(int I, int J), Tensor>();
        foreach (int i in Agents)
        {
            var neighbours = _options.Topology!.Neighbours(i);
            _u[i] = mu * _u[i] + (1 - mu) * (gradientOf(i) + _options.WeightDecay * _x[i]);
            var sumOfZ = torch.stack([.. neighbours.Select(j => _z[(i, j)])]).sum(dim: 0);
            var ys = (torch.stack([_x[i], _u[i]]) + sumOfZ) / (1 + rho * neighbours.Count);
            _x[i] = _x[i] + gamma * (ys[0] - _x[i]) - _options.LearningRate!.Value * ys[1];
            foreach (int j in neighbours)
                wanted[(i, j)] = 2 * rho * ys - _z[(i, j)];
        }

        // Algorithm 1 sends that whole. Under Algorithm 2 an agent's h is its neighbour's m, as it stood before this round.
        foreach (var (i, j) in Links)
            _z[(i, j)] = (1 - alpha) * _z[(i, j)] + alpha * (_compress is null ? wanted[(j, i)] : _m[(j, i)]);
        if (_compress is null)
            return;
        foreach (var link in Links)
        {
            var residual = wanted[link] - _m[link];
            _m[link] = _m[link] + torch.stack([_compress(residual[0]), _compress(residual[1])]);
        }
    }
}
