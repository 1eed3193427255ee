namespace TorchAdmm.ML;

/// <summary>A linear layer, with one row of weights an output. Scoring with these needs no native code.</summary>
internal sealed record DenseLayer(float[] Weights, float[] Biases)
{
    public int Inputs => Weights.Length / Biases.Length;

    /// <summary>Each layer in turn as its number of outputs, its weights and its biases. Saved pipelines hold this layout.</summary>
    public static float[] Pack(IEnumerable<DenseLayer> layers) =>
        [.. layers.SelectMany(layer => (float[])[layer.Biases.Length, .. layer.Weights, .. layer.Biases])];

    public static List<DenseLayer> Unpack(ReadOnlySpan<float> packed, int inputs)
    {
        List<DenseLayer> layers = [];
        for (int outputs; !packed.IsEmpty; packed = packed[(1 + outputs * (inputs + 1))..], inputs = outputs)
        {
            outputs = (int)packed[0];
            layers.Add(new(packed.Slice(1, outputs * inputs).ToArray(), packed.Slice(1 + outputs * inputs, outputs).ToArray()));
        }

        return layers;
    }
}
