namespace TorchAdmm;

/// <summary>The lowest and the highest entry of a tensor. Both are NaN if any entry is.</summary>
internal readonly record struct ValueRange(double Least, double Most)
{
    public bool IsFinite => double.IsFinite(Least) && double.IsFinite(Most);

    public static ValueRange Of(Tensor tensor)
    {
        if (tensor.numel() == 0)
            return default;
        using var scope = torch.NewDisposeScope();
        var values = tensor.detach();
        return new(values.min().to(ScalarType.Float64).ToDouble(), values.max().to(ScalarType.Float64).ToDouble());
    }
}
