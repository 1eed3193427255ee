using TorchSharp.Modules;
using static TorchSharp.torch;
using static TorchSharp.torch.nn;

namespace FineTuning;

/// <summary>A square linear layer, to which a low-rank adapter may add B A x. B starts at zero, so at first that changes nothing.</summary>
internal sealed class AdaptedLinear : Module<Tensor, Tensor>
{
    public const string Adapter = "adapter";

    private readonly Parameter _weight;
    private readonly Parameter _bias;
    private readonly Sequential? _adapter;

    /// <param name="width">Its inputs and outputs.</param>
    /// <param name="rank">The adapter's, or 0 for none.</param>
    public AdaptedLinear(int width, int rank)
        : base(nameof(AdaptedLinear))
    {
        _weight = Parameter(zeros(width, width));
        _bias = Parameter(zeros(width));
        register_parameter("weight", _weight);
        register_parameter("bias", _bias);
        if (rank == 0)
            return;
        var up = Linear(rank, width, hasBias: false);
        init.zeros_(up.weight);
        _adapter = Sequential(Linear(width, rank, hasBias: false), up);
        register_module(Adapter, _adapter);
    }

    public override Tensor forward(Tensor input)
    {
        var output = functional.linear(input, _weight, _bias);
        return _adapter is null ? output : output + _adapter.call(input);
    }

    // A parent calls this, which would register the fields a second time, under their own names.
    protected override void RegisterComponents() { }
}
