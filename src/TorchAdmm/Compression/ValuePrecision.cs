namespace TorchAdmm;

/// <summary>How exactly a sparse message carries its values. Error feedback corrects the rounding in later rounds.</summary>
public enum ValuePrecision
{
    /// <summary>As they are, in 32 or 64 bits.</summary>
    Exact = 0,

    /// <summary>A sign and 15 bits, on a logarithmic scale between the message's smallest and largest magnitude.</summary>
    Bits16 = 16,

    /// <summary>A sign and 7 bits, on the same scale.</summary>
    Bits8 = 8,

    /// <summary>A sign and 3 bits, on the same scale.</summary>
    Bits4 = 4,

    /// <summary>A sign, and a bit that picks the mean of the message's smaller or of its larger magnitudes.</summary>
    Bits2 = 2,

    /// <summary>A sign. Every value has the message's mean magnitude.</summary>
    Bits1 = 1,
}
