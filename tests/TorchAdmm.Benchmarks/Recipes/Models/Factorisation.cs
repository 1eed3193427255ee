using TorchSharp.Modules;

namespace TorchAdmm.Benchmarks;

/// <summary>Predicts a rating as the product of a user's vector and an item's.</summary>
internal sealed class Factorisation : Model
{
    private const int Width = 16;

    private readonly Embedding _users = torch.nn.Embedding(Ratings.Users, Width),
        _items = torch.nn.Embedding(Ratings.Items, Width);

    public Factorisation()
        : base(nameof(Factorisation))
    {
        torch.nn.init.normal_(_users.weight!, std: 0.1);
        torch.nn.init.normal_(_items.weight!, std: 0.1);
        RegisterComponents();
    }

    public override Tensor forward(Tensor input) => (_users.call(input.select(1, 0)) * _items.call(input.select(1, 1))).sum(dim: 1);
}
