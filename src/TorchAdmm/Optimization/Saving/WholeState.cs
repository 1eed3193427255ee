using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>An agent's state as one entry of a TorchSharp state dictionary.</summary>
/// <param name="openArchive">Refuses if the agent cannot be saved or restored now.</param>
internal sealed class WholeState(Func<AgentArchive> openArchive) : OptimizerState(null)
{
    private const int Piece = 1 << 20;

    public override void SaveStateDict(BinaryWriter writer)
    {
        byte[] bytes = Save();
        writer.Write(bytes.Length);
        writer.Write(bytes);
    }

    public override void LoadStateDict(BinaryReader reader)
    {
        // Grown as the bytes arrive, so that a damaged length cannot cause a large allocation.
        using var bytes = new MemoryStream();
        int length = reader.ReadInt32();
        while (bytes.Length < length)
        {
            byte[] piece = reader.ReadBytes((int)Math.Min(length - bytes.Length, Piece));
            if (piece.Length == 0)
                break;
            bytes.Write(piece);
        }

        bytes.Position = 0;
        openArchive().LoadState(bytes);
    }

    public override void LoadStateDict(OptimizerState source)
    {
        if (source is not WholeState whole)
            throw new ArgumentException("This state is not a CompressedAdmm's.", nameof(source));
        using var bytes = new MemoryStream(whole.Save());
        openArchive().LoadState(bytes);
    }

    public override void Initialize(OptimizerOptions options) =>
        throw new NotSupportedException("One agent cannot reset state that its neighbours share. Make a new optimizer on every agent.");

    private byte[] Save() => openArchive().SaveState();
}
