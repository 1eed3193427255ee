using TorchSharp.Modules;

namespace TorchAdmm.Benchmarks;

/// <summary>Predicts the next byte.</summary>
internal sealed class ByteGru : Model
{
    private readonly Embedding _bytes = torch.nn.Embedding(256, 32);
    private readonly GRU _memory = torch.nn.GRU(32, 96, batchFirst: true);
    private readonly Linear _head = torch.nn.Linear(96, 256);

    public ByteGru()
        : base(nameof(ByteGru)) => RegisterComponents();

    public override Tensor forward(Tensor input) => _head.call(_memory.call(_bytes.call(input)).Item1);
}
