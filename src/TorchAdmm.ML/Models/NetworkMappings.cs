using Microsoft.ML.Data;
using Microsoft.ML.Transforms;

namespace TorchAdmm.ML;

// Saved pipelines refer to this assembly, to the contracts below and to these properties' names. None of them may change.
//
// The network's weights are the one entry of a lookup table, which ML.NET copies whenever it is asked. Each cursor or prediction engine
// has its own objects of the classes below, so it asks with its first row only, and keeps what it got.

[CustomMappingFactoryAttribute(Contract)]
internal sealed class NetworkKeyMapping : CustomMappingFactory<NoColumns, NetworkKey>
{
    public const string Contract = "TorchAdmm.Key.v1";

    public override Action<NoColumns, NetworkKey> GetMapping() => (_, output) => output.AskOnce();
}

[CustomMappingFactoryAttribute(Contract)]
internal sealed class DenseMapping : CustomMappingFactory<DenseInput, NetworkOutput>
{
    public const string Contract = "TorchAdmm.Dense.v1";

    public override Action<DenseInput, NetworkOutput> GetMapping() => (input, output) => output.Set(input.Score());
}

internal sealed class NoColumns;

internal sealed class NetworkKey
{
    public const int OfWeights = 0;

    /// <summary>The table has no such key, so looking it up copies nothing.</summary>
    private const int OfNothing = 1;

    private bool _hasAsked;

    public int AdmmKey { get; set; } = OfWeights;

    public void AskOnce()
    {
        AdmmKey = _hasAsked ? OfNothing : OfWeights;
        _hasAsked = true;
    }
}

internal class NetworkInput
{
    public VBuffer<float> AdmmInput { get; set; }

    public float[] Dense() => [.. AdmmInput.DenseValues()];
}

internal sealed class DenseInput : NetworkInput
{
    private RowScorer? _scorer;

    public VBuffer<float> AdmmLayers { get; set; }

    public ReadOnlySpan<float> Score()
    {
        var row = AdmmInput;
        _scorer ??= new(DenseLayer.Unpack(AdmmLayers.GetValues(), row.Length));
        return _scorer.Score(row.GetValues(), row.GetIndices());
    }
}

internal sealed class NetworkOutput
{
    /// <summary>A saved mapping's vector has the size of its attribute, so every network gets this much room and uses the start.</summary>
    public const int MaxOutputs = 1024;

    private static readonly int[] Places = [.. Enumerable.Range(0, MaxOutputs)];

    private readonly float[] _values = new float[MaxOutputs];

    [VectorType(MaxOutputs)]
    public VBuffer<float> AdmmOutput { get; set; }

    public void Set(ReadOnlySpan<float> outputs)
    {
        outputs.CopyTo(_values);
        AdmmOutput = new(MaxOutputs, outputs.Length, _values, Places);
    }
}
