namespace TorchAdmm;

/// <summary>What ADMM with a local optimizer may send on one link, and how many entries of the weights that pays for.</summary>
/// <param name="Layout">The model's parameters.</param>
/// <param name="Directions">The most shared directions that a matrix has.</param>
/// <param name="BytesAStep">The link's bytes for each local step, headers included.</param>
internal sealed record MessageBudget(VectorLayout Layout, int Directions, double BytesAStep)
{
    /// <summary>Of all-reduce's bytes. What it lacks of 1/100 is for the handshake and for measurements.</summary>
    public const double DefaultShare = 1.0 / 102;

    /// <summary>What a frame adds to a message: its header, and the message's number.</summary>
    public const int FrameBytes = FrameHeader.Size + sizeof(uint);

    /// <summary>The count, the scale and the order of the indices' code, with which top-k begins.</summary>
    private const int TopKHeaderBytes = 13;

    /// <summary>The directions have such a header and a stiffness of their own, in every second message.</summary>
    private const int DirectionsHeaderBytes = 8;

    /// <summary>Headers beyond this share of a message come on top. Sending less than they take would save next to nothing.</summary>
    private const double MostShareOfHeaders = 0.3;

    private const int LeastEntries = 16;

    /// <summary>One, or two for a small model whose headers then fit.</summary>
    public int DefaultSteps => !CoversHeaders(steps: 1) && CoversHeaders(steps: 2) ? 2 : 1;

    private double HeaderBytes =>
        FrameBytes + AdaptiveMessage.HeaderBytes + DirectionsHeaderBytes + TopKHeaderBytes + sizeof(ushort) * Layout.Matrices.Count;

    /// <summary>What an agent sends in each step of a ring all-reduce in float32.</summary>
    public static double BytesOfAllReduce(long parameters, int agents) => 2.0 * sizeof(float) * parameters * (1 - 1.0 / agents);

    /// <summary>The budget with which an agent sends a share of all-reduce's bytes. A dense graph gets that for each pair of links.</summary>
    public static MessageBudget For(Circumstances circumstances, int directions, double shareOfBytes = DefaultShare)
    {
        var (topology, layout) = circumstances;
        double ofAllReduce = BytesOfAllReduce(layout.Length, Math.Max(2, topology.Agents));
        double links = topology.Name == "chords" ? circumstances.Degree : Math.Min(2, circumstances.Degree);
        return new(layout, directions, shareOfBytes * ofAllReduce / links);
    }

    public MessageBudget Times(double factor) => this with { BytesAStep = factor * BytesAStep };

    /// <summary>Null if the headers of a message every so many steps do not fit, so that the budget cannot be kept.</summary>
    public ByteLimit? LimitOf(Compressor compressor, int steps) =>
        CoversHeaders(steps) ? new(compressor.Name, (int)Math.Ceiling(BytesAStep)) : null;

    /// <summary>The top-k, in one bit each, that typically fills a message every so many steps.</summary>
    public double ShareOfEntries(int steps)
    {
        double ofMessage = steps * BytesAStep;
        double ofEntries = ofMessage - Math.Min(HeaderBytes, MostShareOfHeaders * ofMessage);
        double ofWeights = ofEntries * (1 - new DirectionLayout(Layout, Directions).ShareOfBytes);
        double share = TopKCompressor.ShareWithin(ofWeights, Layout.Length, valueBits: 1, most: 0.5);
        return Math.Min(1, Math.Max((double)LeastEntries / Layout.Length, share));
    }

    private bool CoversHeaders(int steps) => HeaderBytes <= MostShareOfHeaders * steps * BytesAStep;
}
