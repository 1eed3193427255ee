namespace TorchAdmm.Benchmarks;

/// <summary>Algorithm 2 for two neighbours in tensor operations, in place wherever they allow. It encodes no bytes.</summary>
internal sealed class TensorStep : IDisposable
{
    private const double Momentum = 0.9,
        Rho = 0.5,
        Alpha = 0.9,
        Gamma = 0.2,
        LearningRate = 0.3;

    private readonly DisposeScope _owner = torch.NewDisposeScope();
    private readonly Tensor _x,
        _gradient,
        _u,
        _ys,
        _residual;
    private readonly (Tensor Z, Tensor M, Tensor H)[] _links;
    private readonly int _k;

    public TensorStep(int parameters)
    {
        Tensor Pair() => torch.randn(2, parameters);
        (_x, _gradient, _u, _ys, _residual) = (torch.randn(parameters), torch.randn(parameters), torch.zeros(parameters), Pair(), Pair());
        _links = [(Pair(), Pair(), Pair()), (Pair(), Pair(), Pair())];
        _k = parameters / 100;
    }

    public void Run()
    {
        using var scope = torch.NewDisposeScope();
        _u.mul_(Momentum).add_(_gradient, 1 - Momentum);
        _ys[0].copy_(_x);
        _ys[1].copy_(_u);
        _ys.add_(_links[0].Z).add_(_links[1].Z).div_(1 + 2 * Rho);
        _x.mul_(1 - Gamma).add_(_ys[0], Gamma).add_(_ys[1], -LearningRate);
        foreach (var (z, m, h) in _links)
        {
            _residual.copy_(_ys).mul_(2 * Rho).sub_(z).sub_(m);
            var indices = _residual.abs().topk(_k, dim: 1, sorted: false).indexes;
            var values = _residual.gather(1, indices);
            m.scatter_add_(1, indices, values);
            z.mul_(1 - Alpha).add_(h, Alpha);
            h.scatter_add_(1, indices, values);
        }
    }

    public void Dispose() => _owner.Dispose();
}
